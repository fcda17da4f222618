"""Warps, quantiles, wild values, classes and honest validation, through the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm, norm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.inference.calibration._local_scale import LocalScale
from skcovprec.io import load_model, read_raster, save_model, write_raster
from skcovprec.kernels import Matern
from skcovprec.mapping._rows import Rows
from skcovprec.mapping._validation import validate
from skcovprec.plot import CalibrationDisplay

rng = np.random.default_rng(0)
X = pd.DataFrame(100 * rng.random((120, 2)), columns=["x", "y"])
FIELD = (np.sin(X["x"] / 15) + np.cos(X["y"] / 20) + rng.normal(0, 0.2, 120)).to_numpy()
RAIN = (4 * FIELD.clip(min=0) ** 2).round(1)
PLACES = pd.DataFrame(100 * rng.random((30, 2)), columns=["x", "y"])
KERNEL = 1.0 * Matern(30.0) + WhiteKernel(0.04)
LINE = "krige a.csv --coords x,y --value v --at at.csv -o out.csv"
QUICK = f"{LINE} --kernel matern32 --no-validation"

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def write(values, **columns):
    X.assign(v=values, **columns).to_csv("a.csv", index=False)
    PLACES.to_csv("at.csv", index=False)


@pytest.mark.parametrize("warp", ["--warp none", "--warp log", "--log"])
def test_quantiles_and_chances_have_their_closed_forms(run, warp):
    write(np.exp(FIELD))
    run(f"{QUICK} {warp} --error-bars model --quantiles 0.05,0.5 --above 2,-1 --save-model m")
    logged = warp != "--warp none"
    gp = DifferenceFilterGP(load_model("m").kernel, optimizer=None)
    mean, std = gp.fit(X, FIELD if logged else np.exp(FIELD)).predict(PLACES, return_std=True)
    law, out = (
        lognorm(std, scale=np.exp(mean)) if logged else norm(mean, std),
        pd.read_csv("out.csv"),
    )
    assert list(out)[2:] == ["mean", "std", "quantile_0.05", "quantile_0.5", "above_2", "above_-1"]
    known = [law.mean(), law.std(), law.ppf(0.05), law.median(), law.sf(2), law.sf(-1)]
    assert_allclose(out.T[2:], known, rtol=1e-6, atol=1e-12)


def test_local_error_bars_under_log_are_those_of_the_warp_and_move_no_mean(run):
    noise = np.random.default_rng(1).normal(0, 1, 120) * np.where(X["x"] > 60, 0.8, 0.01)
    write(np.exp(np.sin(X["y"] / 30) + noise))
    maps = []
    for options in "--log", "--warp log", "--log --error-bars model":
        run(f"{QUICK} {options} --outliers keep --draws 1")
        maps.append(pd.read_csv("out.csv"))
    assert_allclose(maps[0], maps[1], rtol=1e-5)
    assert_allclose(maps[0]["mean"], maps[2]["mean"])
    assert not np.allclose(maps[0]["std"], maps[2]["std"], rtol=0.1)


@pytest.mark.parametrize(
    "options",
    ["", "--kernel matern32", "--kernel matern32 --warp auto"],
    ids=["default", "stated", "raced"],
)
@pytest.mark.slow_except("stated")
def test_rain_is_never_negative_and_its_model_gives_the_same_map(run, options):
    write(RAIN)
    printed = run(f"{LINE} {options} --quantiles 0.01 --save-model m.json -q")
    out = pd.read_csv("out.csv")
    assert out.to_numpy().min() >= 0 and "zero" not in printed.err
    assert json.loads(Path("m.json").read_text())["format_version"] == 3
    run(f"{LINE} --quantiles 0.01 --model m.json -q")
    assert_allclose(pd.read_csv("out.csv"), out, rtol=1e-6, atol=1e-9)


def test_messages_name_flags_and_say_that_dropping_biases(run, refusal):
    write(RAIN)
    assert "--warp boxcox" in run(f"{QUICK} --warp none").err
    line = f"line {np.argmin(RAIN) + 2}"
    for flag in "--log", "--warp log":
        error = refusal(f"{QUICK} {flag}")
        assert line in error and "--warp boxcox" in error and "bias" in error
    assert "between 0 and 1" in refusal(f"{QUICK} --quantiles 5,95")
    assert "Leave out --log or --warp" in refusal(f"{QUICK} --log --warp auto")
    write(np.where(RAIN < 1, "n.d.", RAIN.astype(str)))
    assert "bias" in refusal(QUICK)


def test_a_wild_value_is_named_once_by_its_line_and_is_not_scored(run):
    values = FIELD.copy()
    values[[0, 7]] = np.nan, 500
    write(values)
    printed = run(f"{LINE} --kernel matern32 --verbose")
    assert printed.err.count("wild") == 1 and "line 9 (500)" in printed.err
    assert "--outliers keep" in printed.err and "line 9" in printed.out
    scores = next(x for x in printed.out.splitlines() if "one at a time" in x).split()[4:]
    assert scores[0] == "118" and float(scores[3]) < 0.4
    assert pd.read_csv("out.csv")["mean"].abs().max() < 3
    assert "wild" not in run(f"{QUICK} --outliers keep").err


def test_a_raster_has_named_layers_and_a_wild_cell_is_named(run):
    cells = np.add.outer(np.sin(np.arange(9) / 3), np.cos(np.arange(12) / 4))
    cells += np.random.default_rng(0).normal(0, 0.05, cells.shape)
    cells[2:4, 3:6], cells[6, 8] = np.nan, 90
    coords = {"y": 10.0 * np.arange(9), "x": 10.0 * np.arange(12)}
    write_raster(xr.DataArray(cells, coords, attrs={"units": "K"}), "in.nc")
    line = "fill in.nc --kernel matern32 --error-bars model --quantiles 0.9 --above 1 -q --out"
    assert "the cell x=80 y=60 (90)" in run(f"{line} a.nc").err
    run(f"{line} a.tif")
    with xr.open_dataset("a.nc") as out:
        seen = np.isfinite(cells)
        assert (out["above_1"].units, out["quantile_0.9"].units) == ("1", "K")
        assert_array_equal(out["above_1"].values[seen], cells[seen] > 1)
        assert_allclose(out["quantile_0.9"], out["mean"] + norm.ppf(0.9) * out["std"])
        assert_allclose(read_raster("a.tif", "above_1")[::-1], out["above_1"])


def test_text_is_a_covariate_of_classes(run, refusal):
    soil = np.array(["clay", "peat", "none"], object)[np.arange(120) % 3]
    soil[5] = "rock"  # A fold that tests it has none to learn from.
    write(FIELD + 5 * (soil == "peat"), soil=soil)
    pd.DataFrame({"x": 50, "y": 50, "soil": ["clay", "peat", "ice"]}).to_csv("at.csv", index=False)
    printed = run(f"{LINE} --kernel matern32 --covariates soil --save-model m")
    assert (
        "effects of soil" in printed.out and "one at a" in printed.out and "far as" in printed.out
    )
    assert "'ice'" in printed.err and "cross-validated" not in printed.err
    out = pd.read_csv("out.csv")
    assert abs(out["mean"][1] - out["mean"][0] - 5) < 0.2
    assert abs(out["mean"][2] - out["mean"][0] - 5 / 3) < 0.5  # A third of the rows are peat.
    run(f"{LINE} --model m -q")
    assert_allclose(pd.read_csv("out.csv"), out)
    write(FIELD, soil=["1.5", "2", "3"] * 39 + ["1.5", "2", "e3"])
    assert "'e3' in column 'soil' is not a number" in refusal(f"{QUICK} --covariates soil")


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--kernel matern32 --warp boxcox"])
def test_local_kriging_is_saved_and_gives_the_same_map(run, options):
    write(np.exp(FIELD))
    printed = run(f"{LINE} --estimator local --set window=60 {options} --save-model m --plot a.png")
    assert "local windows" in printed.out and "at random" in printed.out
    out = pd.read_csv("out.csv")
    run(f"{LINE} --model m -q")
    assert_allclose(pd.read_csv("out.csv"), out, rtol=1e-4)


def test_a_model_remembers_that_numbers_were_classes(run):
    kinds = np.arange(120) % 3
    table, y = X.assign(soil=pd.Categorical(kinds)), FIELD + 5 * (kinds == 1)
    gp = DifferenceFilterGP(KERNEL, optimizer=None).fit(table, y)
    save_model(gp, "m")
    write(y, soil=kinds)
    run("krige a.csv --value v --at a.csv --model m -q -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["mean"], gp.predict(table))


@pytest.mark.parametrize("shift", [0.0, 1e-4])
def test_copied_rows_do_not_flatter_validation(shift):
    def errors(X, y):
        gp = DifferenceFilterGP(KERNEL, optimizer=None, coords=[0, 1], random_state=0).fit(X, y)
        return np.array([held.scores["RMSE"] for held in validate(gp, Rows(X, y), PLACES)])

    twice = errors(pd.concat([X, X + shift]), np.r_[FIELD, FIELD])
    assert np.all(twice > 0.9 * errors(X, FIELD))


def test_validation_never_reads_the_scale_that_all_the_rows_set(monkeypatch):
    gp = DifferenceFilterGP(KERNEL, optimizer=None, coords=[0, 1], error_bars="local")
    gp.set_params(random_state=0).fit(X, 5 * FIELD)
    before = validate(gp, Rows(X, 5 * FIELD), PLACES)
    assert isinstance(gp._model.scale, LocalScale) and gp._model.scale.regression
    monkeypatch.setattr(gp._model.scale, "regression", lambda around: 9 + around.sizes[:, 0])
    for a, b in zip(before, validate(gp, Rows(X, 5 * FIELD), PLACES), strict=True):
        assert_array_equal(a.losses["CRPS"], b.losses["CRPS"])


def test_the_calibration_of_a_warped_model_is_diagonal_on_its_own_draws():
    gp = DifferenceFilterGP(KERNEL, optimizer=None, warp=0.5).fit(X, RAIN)
    places = pd.concat([PLACES] * 100)
    quantiles = gp.predict_quantiles(PLACES, (np.arange(100) + 0.5) / 100)
    display = CalibrationDisplay.from_estimator(gp, places, quantiles.T.ravel())
    assert np.mean(quantiles == 0) > 0.2
    assert_allclose(display.coverage, display.levels, atol=0.015)


def test_neighbors_asks_for_a_moving_neighbourhood(run, refusal):
    write(FIELD)
    run(f"{QUICK} --neighbors 8 --error-bars model --save-model m.json")
    model = load_model("m.json")
    assert (model.kriging, model.n_neighbors) == ("nearest", 8)
    assert_allclose(pd.read_csv("out.csv")["mean"], model.fit(X, FIELD).predict(PLACES), atol=1e-4)
    assert "--neighbors" in refusal(f"{QUICK} --neighbors 8 --estimator tapered")


def test_a_map_that_extrapolates_beyond_the_values_says_so(run):
    write(FIELD)
    assert "extrapolates" not in run(QUICK).out
    table = pd.read_csv("a.csv")
    table.assign(v=FIELD / 100 + table["x"])[table["x"] < table["x"].quantile(0.4)].to_csv("a.csv")
    assert "the map extrapolates" in run(f"{QUICK} --trend linear --extrapolate").out
