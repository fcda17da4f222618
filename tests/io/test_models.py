import json
import tracemalloc
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import skcovprec
from skcovprec import AutoKriging, DifferenceFilterGP, kernels
from skcovprec.io import load_model, save_model

VERSION_1 = Path(__file__).with_name("model_version_1.json")  # Never to be changed.
rng = np.random.default_rng(0)
X, NEW = np.argwhere(rng.random((9, 9)) < 0.8) * 1.0, 8 * rng.random((5, 2))
y = np.sin(X[:, 0] / 2) + np.cos(X[:, 1] / 3) + rng.normal(0, 0.1, len(X))

KERNELS = [
    *(getattr(kernels, name)() for name in set(kernels.__all__) - {"Separable", "QuasiMatern"}),
    kernels.QuasiMatern(spacing=1.0),
    kernels.Matern(np.array([1 / 3, 2.0]), [(0.1, 9), (0.2, 8)], np.inf, angle=31.7),
    kernels.RationalSpectrum(poles=(1 + 1j, 1 - 1j)),
    kernels.Separable(sk.RBF(0.7), sk.Matern(nu=0.5), split=1),
    sk.RationalQuadratic() ** 2 + 0.3 * sk.DotProduct() + sk.ExpSineSquared(1.0, 99.0),
    sk.PairwiseKernel(metric="rbf"),
]


@pytest.mark.parametrize("kernel", sorted(KERNELS, key=repr), ids=lambda k: type(k).__name__)
def test_every_kernel_comes_back_exactly(tmp_path, kernel):
    gp = DifferenceFilterGP(kernel + sk.WhiteKernel(np.pi), optimizer=None).fit(X, y)
    save_model(gp, tmp_path / "m.json")
    again = load_model(tmp_path / "m.json").fit(X, y)
    assert repr(again.kernel_.get_params()) == repr(gp.kernel_.get_params())
    assert_array_equal(again.predict(NEW, return_std=True), gp.predict(NEW, return_std=True))


@pytest.mark.parametrize(
    "name", ["DifferenceFilterGP", "TaperedMLE", "CirculantEmbeddingGP", "TaylorMaternGMRF", "auto"]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_estimator_predicts_the_same_from_its_file(tmp_path, name):
    kernel = 1.0 * kernels.Matern(3.0, nu=1.0) + sk.WhiteKernel(0.01)
    gp = (
        AutoKriging([kernel])
        if name == "auto"
        else getattr(skcovprec, name)(kernel, trend="linear")
    )
    save_model(gp.fit(X, y), tmp_path / "m.json")
    again = load_model(tmp_path / "m.json").fit(X, y)
    assert again.n_iter_ == 0
    assert_allclose(again.predict(NEW, return_std=True), gp.predict(NEW, return_std=True), 1e-8)


def test_a_file_of_version_1_opens():
    gp = load_model(VERSION_1)
    kernel = 2.0 * kernels.Matern([3.0, 1.5], nu=0.8, angle=30.0) + sk.WhiteKernel(0.1)
    known = GaussianProcessRegressor(kernel, optimizer=None, alpha=0).fit(X, y)
    assert_allclose(gp.fit(X, y).predict(NEW, return_std=True), known.predict(NEW, return_std=True))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 99', "format_version 99.*Upgrade"),
        ("skcovprec-model", "other", "not a model file"),
        ("{", "[" * 100_000, "not a model file"),
        ("sklearn.Sum", "builtins.print", "'builtins.print' is not a kernel"),
        ('"DifferenceFilterGP"', '"simulate"', "'simulate' is not an estimator"),
        ('"nu":', '"__class__":', "damaged.*__class__"),
        ('"euclidean"', "3", "damaged.*metric"),
        ('"noise_level": 0.1', '"noise_level": -1', "damaged.*negative"),
        ('"log"', '"lag"', "damaged.*needs the entries"),
    ],
    ids=lambda text: text[:20],
)
def test_a_file_that_names_anything_else_is_refused(tmp_path, old, new, message):
    assert old in VERSION_1.read_text()
    (tmp_path / "m.json").write_text(VERSION_1.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "m.json")


def test_code_is_not_stored(tmp_path):
    class Own(sk.RBF):
        pass

    with pytest.raises(ValueError, match="data only, and cannot hold a Own"):
        save_model(DifferenceFilterGP(Own(), optimizer=None).fit(X, y), tmp_path / "m.json")
    assert not list(tmp_path.iterdir())


def test_the_file_is_strict_json(tmp_path):
    gp = DifferenceFilterGP(kernels.Matern(0.5, nu=np.inf), optimizer=None).fit(X, y)
    save_model(gp, tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 1


def with_parameter(name, text):
    document = json.loads(VERSION_1.read_text())
    document["parameters"][name] = "@"
    return json.dumps(document).replace('"@"', text)


OVERSIZED = {
    "4 MiB": lambda: VERSION_1.read_text() + " " * 2**22,
    "100,000 values": lambda: with_parameter("coords", "[" + "[]," * 10**6 + "0]"),
    "220 levels": lambda: with_parameter("coords", "[" * 219 + "]" * 219),
    "other than numbers": lambda: with_parameter(
        "coords", json.dumps({"array": [["a" * 10_000] + [""] * 10_000]})
    ),
    "Unterminated string": lambda: '"' + '\\"' * 10**6,
    "'trend' parameter": lambda: with_parameter("trend", json.dumps("a" * 10**6)),
}


@pytest.mark.parametrize("message", OVERSIZED)
def test_an_oversized_file_is_refused_briefly_and_in_little_memory(tmp_path, message):
    (tmp_path / "m.json").write_text(OVERSIZED[message]())
    load_model(VERSION_1)  # So that imports are not counted.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message) as refusal:
            load_model(tmp_path / "m.json")
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    assert len(str(refusal.value)) < 600


def test_brackets_and_quotes_in_names_do_not_count_as_nesting(tmp_path):
    document = json.loads(VERSION_1.read_text())
    document["coords"] = ['\\"' + "[" * 300 + "\\", "{" * 300]
    (tmp_path / "m.json").write_text(json.dumps(document))
    assert load_model(tmp_path / "m.json").kernel == load_model(VERSION_1).kernel


def test_a_model_that_would_not_open_is_not_saved(tmp_path):
    gp = DifferenceFilterGP(sk.RBF() + sk.WhiteKernel(), optimizer=None).fit(X, y)
    gp.kernel_ = hundred = reduce(add, [sk.RBF(1.0 + k) for k in range(100)])
    save_model(gp, tmp_path / "m.json")
    gp.kernel_ = reduce(add, [sk.RBF()] * 120)
    with pytest.raises(ValueError, match="not saved.*220 levels"):
        save_model(gp, tmp_path / "m.json")
    assert_array_equal(load_model(tmp_path / "m.json").kernel.theta, hundred.theta)


@pytest.mark.parametrize("nu", [0.5, 2.5, 10.0, 60.0])
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_a_taper_of_any_order_comes_back(tmp_path, nu):
    kernel = kernels.Matern(3.0, nu=nu) + sk.WhiteKernel(0.01)
    gp = skcovprec.TaperedMLE(kernel, optimizer=None, kriging="tapered").fit(X, y)
    save_model(gp, tmp_path / "m.json")
    again = load_model(tmp_path / "m.json").fit(X, y)
    assert again.taper_ == gp.taper_ == f"wendland{int(nu) + 1}"
    assert_array_equal(again.predict(NEW, return_std=True), gp.predict(NEW, return_std=True))
