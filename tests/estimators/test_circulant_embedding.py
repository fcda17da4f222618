"""CirculantEmbeddingGP against dense algebra, the paper and scikit-learn's checks."""

import pickle
import re
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks import circulant, circulant_tables
from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, simulate
from skcovprec.kernels import Matern, QuasiMatern
from skcovprec.solvers import FFTSolver

EXPONENTIAL = ConstantKernel(2.0) * Matern(3.0, nu=0.5)
NOISY = EXPONENTIAL + WhiteKernel(0.2)


def gappy(kernel, *shape, replicates=1):
    """A grid with a round hole and a fifth of the rest missing, and a field on it."""
    X = np.argwhere(np.random.default_rng(0).random(shape) < 0.8)
    X = X[np.linalg.norm(X / shape - 0.4, axis=1) > 0.15].astype(float)
    return X, 5 + simulate(kernel, X, replicates, random_state=1).squeeze()


def wrapped_exponential(X, length, period):
    """Eq. 5 of the paper, written out."""
    lags = np.moveaxis(np.indices(period), 0, -1)
    shifts = np.multiply(period, list(product(range(-16, 16), repeat=len(period))))
    table = sum(np.exp(-np.linalg.norm(lags + shift, axis=-1) / length) for shift in shifts)
    return table[tuple((x[:, None] - x).astype(int) for x in X.T)]


def profile_likelihood(K, y):
    """With a constant mean, fitted."""
    lower = linalg.cholesky(K, lower=True)
    ones, white = linalg.solve_triangular(lower, np.c_[np.ones(len(y)), y], lower=True).T
    left = white @ white - (ones @ white) ** 2 / (ones @ ones)
    return -np.log(lower.diagonal()).sum() - (left + len(y) * np.log(2 * np.pi)) / 2


def standard_errors(gp):
    return np.sqrt(gp.theta_cov_.diagonal())


@pytest.mark.slow_except("cloneable", "default_constructible", "overwrite", "predict1d")
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@pytest.mark.filterwarnings("ignore:X has .* columns")
@parametrize_with_checks([CirculantEmbeddingGP()])
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_scikit_learn_checks(estimator, check, remembered_fits):
    check(remembered_fits(estimator, check))


def test_grid_search_over_tau():
    X, y = gappy(NOISY, 18, 18)
    grid, folds = {"tau": [1.25, 2, (1.5, 2)]}, KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(CirculantEmbeddingGP(NOISY), grid, cv=folds).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert len(set(scores)) == 3
    assert scores.min() > 0.3


def test_the_first_column_of_the_papers_table():
    found = [circulant_tables.best_range(32, 32, 0.15, t) for t in circulant_tables.TAUS.values()]
    assert_array_equal(np.round(found, 4), [0.1234, 0.1457, 0.1485, 0.1496, 0.1499, 0.15])


@pytest.mark.study
@pytest.mark.parametrize("number", circulant_tables.TABLES)
def test_the_papers_tables(number):
    assert_array_equal(circulant_tables.table(number).round(4), circulant_tables.TABLES[number][1])


@pytest.mark.study
@pytest.mark.parametrize(("n_axes", "least"), [(2, 5), (3, 8)])
def test_the_papers_gain_over_cutoff_embedding(n_axes, least):
    assert circulant.gain(n_axes) >= least


def test_tau_one_is_whittles_likelihood():
    X = np.argwhere(np.ones((14, 11)))
    y = simulate(Matern(1.0), X, random_state=0)[:, 0]
    gp = CirculantEmbeddingGP(QuasiMatern(1.0, nu=2.0), trend=None, tau=1, optimizer=None).fit(X, y)
    spectrum = (1 + np.sum(np.sin(np.pi * X / [14, 11]) ** 2, axis=1)) ** -3
    fine = np.sin(np.pi * np.arange(200) / 200) ** 2
    spectrum /= np.mean((1 + fine + fine[:, None]) ** -3)
    periodogram = np.abs(np.fft.fft2(y.reshape(14, 11))).ravel() ** 2 / len(y)
    whittle = -np.sum(np.log(2 * np.pi * spectrum) + periodogram / spectrum) / 2
    assert gp.log_marginal_likelihood() == pytest.approx(whittle, abs=1e-4)


def test_the_dense_solver_maximises_the_periodic_likelihood():
    X, y = gappy(NOISY, 16, 12)
    gp = CirculantEmbeddingGP(NOISY, tau=(1.25, 1.5)).fit(X, y)
    assert (gp.lattice_shape_, gp.embedding_shape_) == ((16, 12), (20, 18))

    def loss(theta):
        sill, length, nugget = np.exp(theta)
        K = sill * wrapped_exponential(X, length, (20, 18)) + nugget * np.eye(len(X))
        return -profile_likelihood(K, y)

    assert gp.log_marginal_likelihood() == pytest.approx(-loss(gp.kernel_.theta), abs=1e-6)
    assert gp.log_marginal_likelihood(NOISY.theta) == pytest.approx(-loss(NOISY.theta), abs=1e-6)
    assert_allclose(optimize.approx_fprime(gp.kernel_.theta, loss, 1e-6), 0, atol=1e-3)


def assert_em_finds_the_dense_maximum(X, y, kernel, noise=None, solver="fft", **settings):
    settings = {"n_draws": 16} | settings
    em, dense = (
        CirculantEmbeddingGP(kernel, solver=name, random_state=0, **settings).fit(X, y, noise)
        for name in (solver, "dense")
    )
    errors, noise = standard_errors(dense), np.sqrt(em.theta_probe_cov_.diagonal())
    assert np.all(np.abs(em.kernel_.theta - dense.kernel_.theta) < errors / 4)
    assert np.all(noise < 0.08 * errors)
    return em, dense


@pytest.mark.slow
def test_em_on_a_gappy_48_by_48_grid():
    em, dense = assert_em_finds_the_dense_maximum(*gappy(NOISY, 48, 48), NOISY)
    assert_allclose(standard_errors(em), standard_errors(dense), rtol=0.1)
    assert em.log_marginal_likelihood() == pytest.approx(dense.log_marginal_likelihood(), abs=1)
    assert "48 x 48 cells in 60 x 60" in " ".join(em.summary().split())


@pytest.mark.slow_except("reml", "cutoff")
@pytest.mark.parametrize(
    ("shape", "kernel", "settings"),
    [
        ((400,), NOISY, {"reml": True, "trend": "linear"}),
        ((8, 9, 7), 2 * Matern(1.5, nu=0.5), {"tau": 1.6, "embedding": "aliased"}),
        ((24, 20), NOISY, {"solver": FFTSolver(preconditioner="precision")}),
        ((24, 20), NOISY, {"embedding": "cutoff"}),
        ((24, 20), NOISY, {"spacing": 2}),
        ((24, 20), NOISY, {"tau": 2, "n_draws": "auto"}),
        ((24, 20), 2 * Matern(1.5, nu=0.5), {"tau": 1}),
        ((24, 20), 2 * QuasiMatern(2.0, nu=0.7, nu_bounds=(0.1, 5)), {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_em_in_other_settings(shape, kernel, settings):
    assert_em_finds_the_dense_maximum(*gappy(kernel, *shape), kernel, **settings)


def test_em_with_replicates_and_known_noise():
    X, y = gappy(NOISY, 20, 20, replicates=3)
    assert_em_finds_the_dense_maximum(X, y, EXPONENTIAL, np.linspace(0.1, 0.3, len(X)))


@pytest.mark.study
def test_em_states_its_own_noise():
    X, y = gappy(NOISY, 48, 48)
    best = CirculantEmbeddingGP(NOISY, solver="dense").fit(X, y).kernel_.theta
    fits = [CirculantEmbeddingGP(NOISY, random_state=seed).fit(X, y) for seed in range(30)]
    z = [(gp.kernel_.theta - best) / np.sqrt(gp.theta_probe_cov_.diagonal()) for gp in fits]
    assert_allclose(np.sqrt(np.mean(np.square(z), axis=0)), 1, atol=0.35)


def test_averaged_covariances_are_what_em_kriges_with():
    X, y = gappy(NOISY, 20, 20)
    gp = CirculantEmbeddingGP(NOISY, solver="fft", average="covariances", random_state=0).fit(X, y)
    assert gp.averaged_kernel_.n_dims > 3
    assert_allclose(gp.averaged_kernel_(X[:30]), gp.kernel_(X[:30]), rtol=0.02, atol=0.01)
    dense = DifferenceFilterGP(gp.averaged_kernel_, optimizer=None).fit(X, y)
    assert_allclose(gp.predict(X[:30] + 0.5), dense.predict(X[:30] + 0.5), atol=1e-5)


@pytest.mark.parametrize("embedding", ["standard", "cutoff"])
def test_the_exact_embeddings_give_the_exact_estimate(embedding):
    X, y = gappy(NOISY, 18, 18)
    ours, exact = CirculantEmbeddingGP(NOISY, embedding=embedding), DifferenceFilterGP(NOISY)
    assert_allclose(*(gp.fit(X, y).kernel_.theta for gp in (ours, exact)), atol=1e-3)


def posterior_by_quadrature(X, y, period, priors, noise, near):
    """The moments of (log variance, log range), with a flat prior on a constant mean."""
    sills, lengths = (np.linspace(c - 5 * s, c + 5 * s, 21) for c, s in near)
    logs = []
    for length in lengths:
        values, vectors = linalg.eigh(wrapped_exponential(X, np.exp(length), period))
        ones, z = vectors.sum(axis=0), y @ vectors
        precision = 1 / (np.outer(np.exp(sills), values) + noise)
        weight = precision @ ones**2
        left = precision @ z**2 - (precision @ (ones * z)) ** 2 / weight
        logs.append((np.log(precision).sum(axis=1) - np.log(weight) - left) / 2)
    thetas = np.array(np.meshgrid(sills, lengths))
    logs += sum(p.logpdf(np.exp(t)) + t for p, t in zip(priors, thetas, strict=True))
    weights = special.softmax(logs)
    mean = np.sum(weights * thetas, axis=(1, 2))
    return mean, np.sqrt(np.sum(weights * thetas**2, axis=(1, 2)) - mean**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "solver", "noise", "n_draws"),
    [
        (12, "fft", 0.0, 600),
        pytest.param(16, "dense", 0.2, 1500, marks=pytest.mark.study),
        pytest.param(16, "fft", 0.2, 2000, marks=pytest.mark.study),
        pytest.param(48, "fft", 0.0, 1500, marks=pytest.mark.study),
    ],
)
def test_the_chain_has_the_posterior_of_dense_quadrature(side, solver, noise, n_draws):
    X, y = gappy(NOISY if noise else EXPONENTIAL, side, side)
    priors = {"k1__constant_value": stats.lognorm(0.5, scale=3), "k2__length_scale": stats.gamma(3)}
    gp = CirculantEmbeddingGP(EXPONENTIAL, method="mcmc", solver=solver, priors=priors)
    gp.set_params(n_draws=n_draws, n_chains=2, n_jobs=1, random_state=0).fit(X, y, noise)
    draws, ess = np.log([*gp.chain_.values()]), np.array([*gp.ess_.values()])
    assert draws.shape == (2, 2, n_draws)
    assert_allclose(gp.kernel_.theta, draws.mean(axis=(1, 2)))
    near = zip(gp.kernel_.theta, standard_errors(gp), strict=True)
    mean, std = posterior_by_quadrature(X, y, gp.embedding_shape_, priors.values(), noise, near)
    print(f"quadrature {mean} ± {std}; chain {gp.kernel_.theta} ± {standard_errors(gp)}; ESS {ess}")
    assert np.all(np.abs(gp.kernel_.theta - mean) < 3 * std / np.sqrt(ess))
    assert np.all(np.abs(standard_errors(gp) / std - 1) < 3 / np.sqrt(2 * ess))
    assert "R-hat" in gp.summary()


def test_predictions_after_a_chain_mix_its_draws():
    X, y = gappy(NOISY, 6, 6, replicates=2)
    gp = CirculantEmbeddingGP(NOISY, trend=None, method="mcmc", n_draws=16, n_chains=2)
    with pytest.warns(ConvergenceWarning, match="not mixed.*effective sample size.*n_draws"):
        gp.set_params(random_state=0).fit(X, y - 5)
    new, thetas = np.array([[2.5, 2], [3, 2.2], [9, 9]]), np.log([*gp.chain_.values()])
    each = [
        GaussianProcessRegressor(NOISY.clone_with_theta(theta), alpha=0, optimizer=None)
        .fit(X, y[:, 1] - 5)
        .predict(new, return_cov=True)
        for theta in thetas.reshape(3, -1).T
    ]
    means, covs = map(np.array, zip(*each, strict=True))
    mean, cov = means.mean(axis=0), covs.mean(axis=0) + np.cov(means.T, ddof=0)
    gp = pickle.loads(pickle.dumps(gp))
    assert_allclose(gp.predict(new)[:, 1], mean)
    assert_allclose(gp.predict(new, return_std=True)[1][:, 1] ** 2, cov.diagonal())
    assert_allclose(gp.predict(new, return_cov=True)[1][..., 1], cov)
    white = np.linalg.solve(np.linalg.cholesky(cov), gp.sample_y(new, 20_000)[:, 1] - mean[:, None])
    assert_allclose(white @ white.T / 20_000, np.eye(3), atol=0.06)


@pytest.mark.slow_except("em")
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("method", ["em", "mcmc"])
def test_a_seed_gives_the_same_result_on_any_threads(method):
    X, y = gappy(NOISY, 20, 20)
    gp = CirculantEmbeddingGP(NOISY, solver="fft", method=method, n_draws=12, random_state=3)
    assert_array_equal(*(gp.set_params(n_jobs=n).fit(X, y).kernel_.theta for n in (1, 2)))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_prior_far_from_the_estimate_is_kept_to():
    X, y = gappy(NOISY, 12, 12)
    gp = CirculantEmbeddingGP(NOISY, method="mcmc", n_draws=10, random_state=0)
    gp.set_params(priors={"k2__noise_level": stats.uniform(7, 0.01)}).fit(X, y)
    assert_allclose(gp.chain_["k2__noise_level"], 7.005, atol=0.005)
    assert not hasattr(gp.set_params(method="em").fit(X, y), "chain_")


@pytest.mark.parametrize("solver", ["dense", "fft"])
def test_kriging_does_not_wrap_around(solver):
    X, y = gappy(NOISY, 20, 20)
    new = np.vstack([X[:5] + 25, X[:5] - [0, 25], X[:5] + 0.3, [[1e6, 0]]])
    ours, exact = CirculantEmbeddingGP(NOISY, solver=solver), DifferenceFilterGP(NOISY)
    results = (gp.set_params(optimizer=None).fit(X, y).predict(new, True) for gp in (ours, exact))
    assert_allclose(*results, rtol=1e-3)


def test_sites_off_a_grid_share_cells_in_the_likelihood():
    X = 10 * np.random.default_rng(0).random((150, 2))
    y = simulate(NOISY, X, random_state=0)[:, 0]
    gp = CirculantEmbeddingGP(NOISY, spacing=1.0, tau=2, optimizer=None).fit(X, y)
    cells = np.rint(X - X.min(axis=0))
    K = 2 * wrapped_exponential(cells, 3.0, gp.embedding_shape_) + 0.2 * np.eye(len(X))
    assert gp.log_marginal_likelihood() == pytest.approx(profile_likelihood(K, y), abs=1e-6)
    farthest = np.linalg.norm(X - X.min(axis=0) - cells, axis=1).max()
    assert f"{farthest:.3g} at most" in " ".join(gp.summary().split())
    with pytest.raises(ValueError, match=r"rows \d+ and \d+ fall in the same cell.*spacing"):
        gp.set_params(kernel=EXPONENTIAL).fit(X, y)


def test_a_range_too_long_for_tau_is_reported():
    kernel = Matern(15.0, nu=0.5)
    X, y = gappy(kernel, 16, 16)
    summary = " ".join(CirculantEmbeddingGP(kernel).fit(X, y).summary().split())
    assert re.search("range is too long for tau=1.25.*Use tau=", summary)
    assert "too long" not in CirculantEmbeddingGP(kernel, tau=2).fit(X, y).summary()


def test_more_than_three_columns_become_covariates():
    X, y = gappy(NOISY, 12, 12)
    table = np.c_[X, np.random.default_rng(0).random((len(X), 2))]
    with pytest.warns(UserWarning, match="first two.*coords="):
        assert CirculantEmbeddingGP(NOISY).fit(table, y).trend_coef_.shape == (3,)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"kernel": DotProduct()}, ValueError, "DotProduct.*DifferenceFilterGP"),
        ({"tau": [1.5, 0.5]}, ValueError, "at least 1"),
        ({"tau": [2, 2, 2]}, ValueError, "one for each of the 2"),
        ({"spacing": 1e-9}, MemoryError, "GB.*larger spacing"),
        ({"solver": "cholesky"}, ValueError, "These can: 'auto', 'dense', 'fft'"),
        ({"solver": FFTSolver(preconditioner="none")}, ValueError, "preconditioner must be"),
        ({"method": "mcmc", "priors": {"range": 1}}, ValueError, "These are: k1__k1__"),
        (
            {"embedding": "standard", "kernel": Matern(9.0, "fixed")},
            ValueError,
            "not positive definite.*'wrapped' is",
        ),
    ],
    ids=str,
)
def test_what_cannot_be_served_is_refused(settings, error, message):
    with pytest.raises(error, match=message):
        CirculantEmbeddingGP(**settings).fit(*gappy(NOISY, 10, 10))
