"""Counts, limits of detection and classes, through the command."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from skcovprec import AutoKriging, LatentGPClassifier, LatentGPRegressor, fill_gaps
from skcovprec.inference.laplace.families._table import FAMILIES as IN_PYTHON
from skcovprec.mapping._options import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

rng = np.random.default_rng(0)
XY, NEW = 100 * rng.random((90, 2)), 100 * rng.random((12, 2))
FIELD = 1.5 * np.sin(XY[:, 0] / 15) + np.cos(XY[:, 1] / 20)
SITES = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "hours": rng.integers(2, 9, 90)})
SITES["count"] = rng.poisson(SITES["hours"] * np.exp(FIELD))
SITES["found"] = rng.binomial(SITES["hours"], expit(FIELD))
SITES["soil"] = np.array(["sand", "clay/silt", "peat"])[np.digitize(FIELD, [-0.7, 0.7])]
LEAD = np.exp(FIELD + rng.normal(0, 0.3, 90)).round(3)
SITES["lead"] = np.where(LEAD < 0.5, "<0.5", np.where(LEAD > 8, ">8", LEAD.astype(str)))
KRIGE = "krige sites.csv --coords x,y --at new.csv -o out.csv"
COVER = np.array([11, 82, 42], "u1")[np.add.outer(np.arange(14) // 7, np.arange(16) // 9)]
GAP = np.zeros(COVER.shape, bool)
GAP[1:4, 1:5] = GAP[9:13, 11:15] = True


@pytest.fixture(autouse=True)
def tables(run):
    SITES.to_csv("sites.csv", index=False)
    pd.DataFrame(NEW, columns=["x", "y"]).to_csv("new.csv", index=False)


def tif(name, values, palette=False):
    place = rasterio.Affine(100, 0, 5e5, 0, -100, 52e5)
    with rasterio.open(name, "w", "GTiff", 16, 14, 1, "EPSG:32632", place, "uint8", 255) as file:
        file.write(np.where(GAP, 255, values).astype("u1"), 1)
        if palette:
            file.write_colormap(1, {11: (0, 0, 255), 42: (0, 128, 0), 82: (200, 150, 0)})


def test_the_command_offers_every_family():
    assert set(FAMILIES) == {*IN_PYTHON, "classes"}


@pytest.mark.parametrize(
    ("value", "family"), [("count", "negative-binomial"), ("found", "binomial")]
)
def test_rates_are_the_estimators_and_a_saved_model_repeats_them(run, value, family):
    line = f"{KRIGE} --value {value} --exposure hours --quantiles 0.9 --above 0.5 --draws 2"
    printed = run(f"{line} --family {family} --save-model model.json")
    assert (
        f"behind {family} values" in printed.out and "log score" in printed.out and not printed.err
    )
    first = pd.read_csv("out.csv")
    gp = LatentGPRegressor(family=family).fit(XY, SITES[value], SITES["hours"])
    expected = [
        *gp.predict(NEW, True, include_noise=False),
        gp.predict_quantiles(NEW, [0.9], include_noise=False)[:, 0],
        gp.predict_exceedance(NEW, 0.5, include_noise=False),
    ]
    assert_allclose(first[["mean", "std", "quantile_0.9", "above_0.5"]].T, expected, atol=1e-4)
    run(f"{line.replace('--exposure hours', '')} --model model.json -q")
    assert_allclose(pd.read_csv("out.csv"), first, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("decimal", [pytest.param(".", marks=pytest.mark.slow), ","])
def test_limits_are_read_as_censored_values(run, decimal):
    table = SITES.assign(lead=SITES["lead"].str.replace(".", decimal).str.replace("<", "< "))
    table.to_csv("sites.csv", index=False, sep=";", decimal=decimal)
    printed = run(f"{KRIGE} --value lead --family gaussian --log --save-model model.json")
    assert "are limits" in printed.out and not printed.err
    sides = 1 * (LEAD > 8) - (LEAD < 0.5)
    gp = LatentGPRegressor().fit(XY, np.log(LEAD.clip(0.5, 8)), censored=sides)
    mean, std = gp.predict(NEW, return_std=True)
    for _ in range(2):
        assert_allclose(pd.read_csv("out.csv")["mean"], np.exp(mean + std**2 / 2), rtol=1e-3)
        run(f"{KRIGE} --value lead --model model.json -q")


@pytest.mark.slow
def test_limits_go_to_the_default_estimator_with_its_race_and_known_errors(run):
    SITES.assign(variance=0.001 * SITES["hours"]).to_csv("sites.csv", index=False)
    line = f"{KRIGE} --value lead --noise variance"
    printed = run(f"{line} --save-model model.json")
    assert "are limits" in printed.out and "one at a time" in printed.out and not printed.err
    gp = AutoKriging(warp="auto", random_state=0)
    gp.fit(XY, LEAD.clip(0.5, 8), 0.001 * SITES["hours"], NEW, 1 * (LEAD > 8) - (LEAD < 0.5))
    for _ in range(2):
        assert_allclose(pd.read_csv("out.csv")[["mean", "std"]].T, gp.predict(NEW, True), rtol=5e-3)
        run(f"{line} --model model.json -q")


def test_a_count_under_a_limit_is_at_most_one_less(run):
    counts = SITES["count"].to_numpy()
    SITES.assign(count=np.where(counts < 3, "<3", counts.astype(str))).to_parquet("a.parquet")
    run(f"{KRIGE.replace('sites.csv', 'a.parquet')} --value count --family poisson -q")
    gp = LatentGPRegressor(family="poisson").fit(XY, counts.clip(2), censored=-1 * (counts < 3))
    assert_allclose(pd.read_csv("out.csv")["mean"], gp.predict(NEW), rtol=1e-4)


@pytest.mark.slow
def test_words_are_classes(run):
    line = f"{KRIGE} --value soil --draws 1"
    printed = run(f"{line} --family classes --kernel matern32 --save-model model.json")
    assert "Brier" in printed.out and not printed.err
    first = pd.read_csv("out.csv")
    chances = first[["probability_clay_silt", "probability_peat", "probability_sand"]].to_numpy()
    assert_allclose(chances.sum(axis=1), 1, atol=1e-6)
    assert_array_equal(first["class"], np.unique(SITES["soil"])[chances.argmax(axis=1)])
    assert set(first["draw_1"]) <= set(SITES["soil"])
    run(f"{line} --model model.json -q")
    assert_allclose(pd.read_csv("out.csv").filter(like="probability"), chances, atol=1e-3)
    with open("model.json") as file:
        assert json.load(file)["estimator"] == "LatentGPClassifier"


@pytest.mark.slow
@pytest.mark.parametrize("marked", [True, False])
def test_a_raster_of_classes_is_filled_with_classes(run, marked):
    tif("cover.tif", COVER, palette=marked)
    assert not run(f"fill cover.tif -q -o out.tif {'' if marked else '--family classes'}").err
    with rasterio.open("out.tif") as file:
        layers, names = file.read(), file.descriptions
    assert names == ("class", "probability_11", "probability_42", "probability_82")
    assert_array_equal(layers[0], COVER)
    assert_array_equal(layers[1:, ~GAP], COVER[~GAP] == np.c_[[11, 42, 82]])
    assert_allclose(layers[1:].sum(axis=0), 1, atol=1e-6)
    centres = {"y": 52e5 - 50 - 100 * np.arange(14), "x": 5e5 + 50 + 100 * np.arange(16)}
    cover = xr.DataArray(np.where(GAP, np.nan, COVER), centres)
    mean, doubt = fill_gaps(cover, LatentGPClassifier())
    assert_array_equal(mean, COVER)
    assert_allclose(doubt, 1 - layers[1:].max(axis=0), atol=1e-3)


@pytest.mark.slow
def test_pictures_and_other_formats(run):
    tif("cover.tif", COVER, palette=True)
    run("fill cover.tif -o out.nc --plot cover.png --draws 2")
    with xr.open_dataset("out.nc") as dataset:
        assert set(np.unique(dataset["draw"])) == {11, 42, 82}
    grid = "krige sites.csv --coords x,y --cell 10"
    assert "1 clay/silt, 2 peat" in run(f"{grid} --value soil --family classes -o soil.nc").out
    with xr.open_dataset("soil.nc") as dataset:
        assert dataset["class"].attrs["flag_meanings"] == "clay/silt peat sand"
    run(f"{grid} --value soil --family classes -o soil.gpkg -q")
    run(f"{grid} --value count --family tweedie --quantiles 0.5 -o a.tif --plot count.png -q")
    tif("counts.tif", np.random.default_rng(1).poisson(COVER / 10))
    assert not run("fill counts.tif --family poisson --above 0 -o out.tif").err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--value x --coords y,hours --family poisson", "whole, but line 2"),
        ("--value count --family binomial --exposure hours", "more successes than"),
        ("--value hours --family poisson --exposure found", "exposure must be positive, but line"),
        ("--value count --family gamma", "--family tweedie takes zeros"),
        ("--value count --exposure hours", "--exposure needs a --family"),
        ("--value count --family poisson --log", "rules out --log"),
        ("--value count --family poisson --estimator markov", "--estimator markov"),
        ("--value lead --family gaussian --noise hours", "rules out --noise"),
        ("--value lead --family tweedie", "takes no censored values"),
        ("--value x --coords y,hours --family classes", "up to 30 words or whole numbers"),
        ("--value soil --family classes --quantiles 0.5", "rules out --quantiles"),
        ('--value count --family tweedie --set family_params={\\"power\\":2}', "under 2"),
    ],
)
def test_refusals_name_the_cause(refusal, flags, words):
    assert words in refusal(f"{KRIGE} {flags}")


def test_classes_are_not_filled_by_chunk(refusal):
    tif("cover.tif", COVER, palette=True)
    assert "rules out --family classes" in refusal("fill cover.tif --chunk 16 -o out.tif")
