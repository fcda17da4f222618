"""Covariates, quantiles, bounds and the estimator's settings: in memory, by chunk and in stacks."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP, TaperedMLE, fill_gaps, simulate
from skcovprec.distributed import _fit
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(5.0, nu=0.5) + WhiteKernel(0.05)
SHAPE = 14, 48
ROWS, COLUMNS = np.indices(SHAPE)
GAPS = (np.random.default_rng(0).random(SHAPE) < 0.1) | (np.hypot(ROWS - 7, COLUMNS - 23) < 5)


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def fixed(**settings):
    return DifferenceFilterGP(KERNEL, optimizer=None, **settings)


def field(seed):
    cells = np.c_[COLUMNS.ravel(), ROWS.ravel()]
    return xr.DataArray(simulate(KERNEL, cells, random_state=seed).reshape(SHAPE), dims=("y", "x"))


def by_chunk(raster, *arguments, **options):
    return dask.compute(*fill_gaps(raster.chunk(x=16), *arguments, **options))


def with_effects():
    """A raster, and its covariates. One class lies in one chunk alone."""
    height = np.random.default_rng(1).normal(size=SHAPE)
    cover = np.where(COLUMNS > 44, "rock", np.where((ROWS + COLUMNS) % 3, "wood", "heath"))
    return field(0) + 3 * height + 4 * (cover == "heath"), {"height": height, "cover": cover}


def test_covariates_quantiles_and_chances_are_those_of_universal_kriging():
    truth, maps = with_effects()
    raster, options = truth.where(~GAPS), {"covariates": maps, "quantiles": [0.1], "above": [2.0]}
    cells, seen = np.c_[COLUMNS.ravel(), ROWS.ravel()], ~GAPS.ravel()
    H = np.stack([ROWS**0, maps["height"], maps["cover"] == "rock", maps["cover"] == "wood"], -1)
    H, K = H.reshape(-1, 4), KERNEL(cells)
    system = np.block([[K[seen][:, seen], H[seen]], [H[seen].T, np.zeros((4, 4))]])
    cross = np.vstack([K[seen][:, ~seen], H[~seen].T])
    weights = np.linalg.solve(system, cross)
    mean = truth.to_numpy()[~GAPS] @ weights[:-4]
    exact = norm(mean, np.sqrt(K[0, 0] - np.sum(weights * cross, axis=0)))
    for fill in fill_gaps, by_chunk:
        found = np.array(fill(raster, fixed(), **options))
        expected = [mean, exact.std(), exact.ppf(0.1), exact.sf(2.0)]
        assert_allclose(found[:, GAPS], expected, atol=0.01)
        assert_array_equal(found[3, ~GAPS], truth.to_numpy()[~GAPS] > 2)


@pytest.mark.parametrize("fill", [fill_gaps, by_chunk])
def test_a_gap_without_a_covariate_or_of_an_unseen_class_stays_empty(fill):
    truth, maps = with_effects()
    maps["height"][7, 23] = maps["height"][~GAPS & (ROWS == 0)] = np.nan
    maps["cover"][7, 24] = "bog"
    with pytest.warns(UserWarning, match="2 gap.*stay empty"):
        mean, _ = fill(truth.where(~GAPS), fixed(), covariates=maps)
    assert np.argwhere(mean.isnull().to_numpy()).tolist() == [[7, 23], [7, 24]]
    assert_array_equal(mean.where(~GAPS), truth.where(~GAPS))


@pytest.mark.parametrize("fill", [fill_gaps, by_chunk])
def test_a_covariate_that_cannot_serve_is_named(fill):
    raster = field(0).where(~GAPS).assign_coords(x=np.arange(48.0))
    moved = raster.fillna(0).assign_coords(x=raster["x"] + 1)
    for bad in np.ones((3, 3)), moved, np.full(SHAPE, np.nan):
        with pytest.raises(ValueError, match="slope"):
            fill(raster, fixed(), covariates={"slope": bad})


@pytest.mark.parametrize("fill", [fill_gaps, by_chunk])
def test_a_constant_covariate_is_dropped(fill):
    raster = field(0).where(~GAPS)
    found = fill(raster, fixed(), covariates={"slope": np.ones(SHAPE)})
    assert_allclose(found, fill(raster, fixed()), atol=1e-6)


@pytest.mark.slow
def test_the_window_may_lack_a_class(monkeypatch):
    monkeypatch.setattr(_fit, "_PILOT_SIDE", 16)
    truth, maps = with_effects()
    mean, _ = by_chunk(truth.where(~GAPS), covariates=maps)
    assert np.std((mean - truth).to_numpy()[GAPS]) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("fill", [fill_gaps, by_chunk])
def test_a_stack_takes_covariates_bounds_and_quantiles(fill):
    height, ground = np.random.default_rng(1).normal(size=SHAPE), field(0)
    layers = [ground + field(k) / 5 + 3 * height * (k == 2) for k in (1, 2, 3)]
    truth = xr.concat(layers, "time").clip(-6, 6)
    stack = truth.copy(deep=True)
    stack[1] = truth[1].where(~GAPS)
    estimator = DifferenceFilterGP(likelihood="vecchia", bounds=(-6, 6))
    options = {"covariates": {"height": height}, "quantiles": [0.05, 0.95], "above": [0, 6]}
    found = np.array(fill(stack, estimator, across="time", **options))[:, 1, GAPS]
    (mean, _, low, high, positive, beyond), true = found, truth[1].to_numpy()[GAPS]
    assert np.std(mean - true) < 0.6 and np.mean((low <= true) & (true <= high)) > 0.75
    assert low.min() == -6 and high.max() <= 6 and not beyond.any()
    assert np.all(positive[low > 0] > 0.95) and np.all(positive[high < 0] < 0.05)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_chunks_krige_from_the_nearest_sites(trend):
    rng = np.random.default_rng(0)  # On uneven axes no two sites are equally near.
    axes = {dim: np.cumsum(rng.uniform(0.7, 1.3, n)) for dim, n in zip("yx", SHAPE, strict=True)}
    raster = field(0).where(~GAPS).assign_coords(axes)
    estimator = fixed(kriging="nearest", n_neighbors=12, trend=trend)
    assert_allclose(by_chunk(raster, estimator), fill_gaps(raster, estimator), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("values", ["rain", "indicator"])
def test_values_on_a_bound_are_limits_by_chunk_too(values):
    truth = (field(0) + (COLUMNS - 24) / 12).clip(min=0)
    raster = (truth if values == "rain" else 1.0 * (truth > 0)).where(~GAPS)
    estimator = fixed(bounds=(0, None if values == "rain" else 1))
    found, expected = (fill(raster, estimator, above=[0]) for fill in (by_chunk, fill_gaps))
    assert_allclose(found, expected, atol=0.05)


@pytest.mark.slow
def test_an_automatic_warp_finds_the_bounds_of_the_whole_layer(monkeypatch):
    monkeypatch.setattr(_fit, "_PILOT_SIDE", 16)
    raster = (50 + 10 * field(0) + 4 * (COLUMNS - 24)).clip(0, 100).where(~GAPS)
    found = by_chunk(raster, AutoKriging(warp="auto"), quantiles=[0.001, 0.999])
    assert found[2].where(GAPS).min() == 0 and found[3].where(GAPS).max() == 100


def test_an_optimizer_of_the_user_climbs_the_summed_likelihood():
    ends = []

    def optimizer(objective, theta, bounds):
        ends.append(minimize(objective, theta, jac=True, bounds=bounds, options={"maxiter": 2}))
        return ends[-1].x, ends[-1].fun

    raster = field(0).where(~GAPS)
    found = by_chunk(raster, DifferenceFilterGP(KERNEL, optimizer=optimizer))
    reached = DifferenceFilterGP(KERNEL.clone_with_theta(ends[-1].x), optimizer=None)
    assert_allclose(found, fill_gaps(raster, reached), atol=0.01)


@pytest.mark.parametrize(
    ("estimator", "named"),
    [
        (fixed(n_probes=8), "n_probes"),
        (fixed(coords=[1, 0]), "coords"),
        (fixed(bounds=(0, None)), "the raster has -.*bounds"),
        (AutoKriging([TaperedMLE()]), "TaperedMLE"),
    ],
)
def test_a_setting_that_chunks_cannot_honour_is_named(estimator, named):
    with pytest.raises(ValueError, match=named):
        by_chunk(field(0).where(~GAPS), estimator)


def test_a_stack_refuses_the_warp_of_a_candidate():
    with pytest.raises(ValueError, match="one warp"):
        fill_gaps(np.ones((2, 4, 4)), AutoKriging([fixed(warp="log")]), across=0)
