import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from skcovprec.kernels import (
    Cauchy,
    Matern,
    PoweredExponential,
    Spherical,
    TwoScaleMatern,
    Wendland,
)
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import parameters, scale_direction
from skcovprec.kernels._profiles import MaternProfile
from skcovprec.kernels._program import fill_block, program, workspace
from skcovprec.kernels._translate import OpaqueCovariance, translate

X = np.random.default_rng(0).random((30, 3))
OURS = [
    Matern(0.4, nu=0.5),
    Matern(0.4, nu=0.3, nu_bounds=(0.1, 9)),
    Matern([0.4, 0.2, 1], nu=1.0, nu_bounds=(0.1, 9), angle=30, angle_bounds="free"),
    Matern([0.4, 0.2, 1], nu=2.5, angle=[30, -20, 50], angle_bounds=(-90, 90)),
    Matern(0.4, nu=np.inf),
    PoweredExponential(0.5, power=1.3, power_bounds=(0.1, 2)),
    Cauchy([0.5, 1, 2], alpha=1.2, alpha_bounds=(0.1, 2), beta=0.7, beta_bounds=(0.1, 9)),
    TwoScaleMatern([0.1, 0.2, 0.3], ratio=4, weight=2, angle=20, angle_bounds="free"),
    Spherical(0.7),
    *(Wendland(0.8, order=order) for order in range(3)),
]
THEIRS = [
    2 * sk.RBF([0.3, 1, 2]) + sk.WhiteKernel(0.1),
    sk.Matern(0.3, nu=2.5) * sk.RationalQuadratic(0.5, 2) + 0.5,
    (sk.Matern(0.3, nu=0.5) + sk.WhiteKernel(0.2)) * (3 * sk.RBF(1, "fixed") + sk.WhiteKernel(0.1)),
]


@pytest.mark.parametrize("kernel", OURS, ids=repr)
def test_gradient_matches_finite_differences(kernel):
    K, gradient = kernel(X, eval_gradient=True)
    assert_allclose(K, kernel(X, X), atol=1e-13)
    assert_allclose(K.diagonal(), kernel.diag(X))
    assert np.linalg.eigvalsh(K)[0] > 0
    for j, step in enumerate(1e-5 * np.eye(kernel.n_dims)):
        up, down = (kernel.clone_with_theta(kernel.theta + s)(X) for s in (step, -step))
        assert_allclose(gradient[..., j], (up - down) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("kernel", THEIRS, ids=repr)
def test_translation_keeps_scikit_learn_values_and_gradients(kernel):
    K, gradient = kernel(X, eval_gradient=True)
    matrices = translate(kernel, Axes.euclidean(3)).matrices(X)
    assert_allclose(matrices[0], K, atol=1e-13)
    assert_allclose(np.moveaxis(matrices[1:], 0, -1), gradient, atol=1e-7)


def test_two_scales_are_a_sum_of_two_materns():
    both = sk.Matern([0.1, 0.2, 0.3], nu=1.5) + 2 * sk.Matern([0.4, 0.8, 1.2], nu=1.0)
    assert_allclose(TwoScaleMatern([0.1, 0.2, 0.3], ratio=4, weight=2)(X), both(X), atol=1e-12)


@pytest.mark.parametrize("kernel", [*OURS, *THEIRS, sk.DotProduct() + sk.RBF()], ids=repr)
def test_a_family_gives_what_a_clone_gives(kernel):
    theta, axes = kernel.theta + 0.1 * np.cos(np.arange(kernel.n_dims)), Axes.euclidean(3)
    quick = pickle.loads(pickle.dumps(family(kernel, axes)))(theta)
    cloned = translate(kernel.clone_with_theta(theta), axes)
    assert_allclose(quick.matrices(X), cloned.matrices(X), atol=1e-13)


@pytest.mark.parametrize("kernel", OURS + THEIRS, ids=repr)
def test_compiled_program_matches_numpy(kernel):
    covariance = translate(kernel, Axes.euclidean(3))
    parts = (covariance, *covariance.derivatives)
    points = np.vstack([X, X[:5] + 1e-7, X[:6] * 1e4])
    steps = program(parts, 3)
    work = workspace(steps, len(points) ** 2)
    fill_block(steps, points.T.copy(), points.T.copy(), work)
    work = work[:, : len(points) ** 2]
    assert_allclose(work[3], covariance.between(points, points).ravel(), atol=1e-12, rtol=0)
    for row, part in zip(work[3:], parts, strict=False):
        assert_allclose(row, part.between(points, points).ravel(), atol=1e-8)


@pytest.mark.parametrize("nu", [0.1, 0.5, 0.999, 1, 1.001, 1.5, 2, 2.5, 3.7, 12, 30])
def test_matern_matches_the_bessel_formula(nu):
    r = np.geomspace(1e-7, 30, 40_000)
    x = np.sqrt(2 * nu) * r
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    assert_allclose(Matern(nu=nu)([[0]], r[:, None])[0], expected, atol=2e-13, rtol=0)


def test_very_smooth_matern_tends_to_the_gaussian():
    s = np.r_[0, np.geomspace(1e-20, 1e18, 500)]
    assert_allclose(MaternProfile(200.0)(s), np.exp(-s / 2), atol=2e-3)


def test_angle_is_anticlockwise_to_the_first_length_scale():
    along = [[np.cos(np.pi / 6), np.sin(np.pi / 6)], [-np.sin(np.pi / 6), np.cos(np.pi / 6)]]
    kernel = Matern([5, 0.5], nu=0.5, angle=30)
    assert_allclose(kernel([[0, 0]], along)[0], np.exp([-1 / 5, -2]))


def test_kernels_work_in_scikit_learn():
    rng = np.random.default_rng(1)
    sites = rng.random((150, 2))
    truth = Matern([0.8, 0.1], angle=-35)
    y = np.linalg.cholesky(truth(sites)) @ rng.standard_normal(150)
    kernel = sk.ConstantKernel() * Matern([0.4, 0.2], (0.01, 9), angle_bounds="free")
    fitted = GaussianProcessRegressor(kernel).fit(sites, y).kernel_
    assert fitted.k2.angle == pytest.approx(-35, abs=4)
    assert pickle.loads(pickle.dumps(fitted)) == clone(fitted) == fitted
    assert [p.name for p in parameters(fitted)][1:3] == ["k2__angle", "k2__length_scale[0]"]


@pytest.mark.parametrize("kernel", [THEIRS[0], sk.RBF() * 2 * 3 + sk.WhiteKernel()])
def test_scale_direction_scales_the_covariance(kernel):
    direction, whole = scale_direction(kernel)
    assert whole
    assert_allclose(kernel.clone_with_theta(kernel.theta + direction)(X), np.e * kernel(X))


def test_a_subclass_of_a_known_kernel_is_not_mistaken_for_it():
    class Doubled(sk.RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            return 2 * super().__call__(X, Y)

    assert isinstance(translate(Doubled(), Axes.euclidean(3)), OpaqueCovariance)


@pytest.mark.parametrize(
    ("kernel", "columns", "message"),
    [
        (Matern([1, 1]), 3, "2 length scales, but there are 3"),
        (Matern(angle_bounds="free"), 2, "one length scale per coordinate"),
        (Matern([1, 1], angle=[1, 2]), 2, "Give one angle"),
        (Matern([1, 1], angle_bounds="any"), 2, "'fixed', 'free' or a pair"),
        (Matern(-1), 2, "positive"),
        (Matern(nu=0), 2, "0 < nu"),
        (PoweredExponential(power_bounds=(1, 3)), 2, "power <= 2"),
        (Spherical(), 4, "at most 3 dimensions"),
        (Wendland(order=3), 2, "order 0, 1 or 2"),
    ],
)
def test_invalid_kernels_name_the_cause(kernel, columns, message):
    with pytest.raises(ValueError, match=message):
        kernel(np.zeros((2, columns)))


@pytest.mark.parametrize("kernel", OURS + THEIRS, ids=repr)
def test_a_program_of_cubics_errs_by_no_more_than_it_says(kernel):
    covariance = translate(kernel, Axes.euclidean(3)).fixed()
    points = np.vstack([X, X[:5] + 1e-7, X[:6] * 1e4])
    steps = program([covariance], 3, np.inf)
    work = workspace(steps, len(points) ** 2)
    fill_block(steps, points.T.copy(), points.T.copy(), work)
    errors = work[3, : len(points) ** 2] - covariance.between(points, points).ravel()
    assert np.abs(errors).max() <= 2 * steps.error + 1e-12
    assert program([covariance], 3, steps.error / 2).error == 0
