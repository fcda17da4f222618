import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skcovprec import Cokriging
from skcovprec.io import load_model

rng = np.random.default_rng(0)
X = rng.random((90, 2))
FIELD = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])
Y = np.exp(np.outer(FIELD, [1, -0.5]) + rng.normal(0, 0.1, (90, 2))) * [1, 100]
Y[:40, 0] = Y[-5:, 1] = np.nan
BOTH = "krige soil.csv --coords x,y --value Cd,Zn"


@pytest.fixture(autouse=True)
def soil(run):
    table = pd.DataFrame(np.hstack([X, Y]), columns=["x", "y", "Cd", "Zn"])
    table.to_csv("soil.csv", index=False)
    return table


def test_the_command_gives_what_the_estimator_does(run):
    printed = run(f"{BOTH} --log --at soil.csv --quantiles 0.9 --above 1 --draws 2 -o out.csv")
    assert not printed.err and "Cd, 50 values" in printed.out and "validation" in printed.out
    out, gp = pd.read_csv("out.csv"), Cokriging(warp="log", error_bars="local").fit(X, Y)
    expected = {
        "mean": gp.predict(X),
        "std": gp.predict(X, return_std=True)[1],
        "quantile_0.9": gp.predict_quantiles(X, [0.9])[..., 0],
        "above_1": gp.predict_exceedance(X, 1),
        "draw_2": gp.sample_y(X, 2)[..., 1],
    }
    for name, values in expected.items():
        assert_allclose(out[[f"Cd_{name}", f"Zn_{name}"]], values, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_saved_model_serves_the_columns_in_any_order(run, refusal):
    run(f"{BOTH} --log --cell 0.2 -o a.csv --save-model m.json -q")
    run("krige soil.csv --coords x,y --value Zn,Cd --cell 0.2 -o b.csv --model m.json -q --log")
    a, b = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    assert list(b)[2] == "Zn_mean"
    assert_allclose(b[list(a)], a, rtol=1e-6)
    mean = load_model("m.json").set_params(coords=None).fit(X, Y).predict(a[["x", "y"]].to_numpy())
    assert_allclose(mean, a[["Cd_mean", "Zn_mean"]], rtol=1e-6)
    assert "Cd, Zn" in refusal("krige soil.csv --value Zn --cell 0.2 -o c.csv --model m.json")
    with open("m.json") as file:
        document = json.load(file)
    document["parameters"]["coregionalization"]["array"][0][0][1] = 1e3
    with open("m.json", "w") as file:
        json.dump(document, file)
    assert "damaged" in refusal(f"{BOTH} --cell 0.2 -o c.csv --model m.json")


@pytest.mark.slow
def test_rasters_and_the_picture(run, tmp_path):
    common = f"{BOTH} --cell 0.1 --kernel exponential --anisotropic --draws 2 --crs EPSG:32632 -q"
    run(f"{common} -o a.nc --plot a.png")
    run(f"{common} -o a.tif")
    with xr.open_dataset("a.nc") as maps, pytest.importorskip("rasterio").open("a.tif") as bands:
        assert maps["Zn_std"].long_name == "standard deviation of Zn"
        assert bands.count == 8 and bands.descriptions[4] == "Zn_mean"
        assert_allclose(np.sort(bands.read(5), None), np.sort(maps["Zn_mean"], None), rtol=1e-6)
    assert (tmp_path / "a.png").stat().st_size > 20_000


def test_a_column_whose_name_holds_a_comma_is_one_variable(run, soil):
    soil.assign(**{"Cd,Zn": FIELD}).to_csv("soil.csv", index=False)
    run(f"{BOTH} --cell 0.2 --kernel exponential -o out.csv -q")
    assert list(pd.read_csv("out.csv")) == ["x", "y", "mean", "std"]


@pytest.mark.slow
def test_a_wild_value_is_named_by_its_line_and_spoils_no_map(run, soil):
    run(f"{BOTH} --warp none --cell 0.2 -o a.csv -q")
    soil.loc[50, "Zn"] = 1e7
    soil.to_csv("soil.csv", index=False)
    assert "Zn: 1 lone wild value(s)" in (err := run(f"{BOTH} --warp none --cell 0.2 -o b.csv").err)
    assert "line 52 (1e+07)" in err
    a, b = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    assert np.abs(a["Zn_mean"] - b["Zn_mean"]).max() < 10


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--family poisson", "rules out --family"),
        ("--value Cd,Cd", "twice"),
        ("--value Cd,x", "twice"),
        ("--value Cd,Pb", "no column 'Pb'"),
        ("--value Cd,none", "none is NaN in every row"),
        ("--value Cd,low --log", "low: --warp log needs values above zero, and line 9"),
        ("--value Cd,limit", "line 4"),
    ],
)
def test_refusals(refusal, soil, extra, message):
    rows = np.arange(len(soil))
    more = {"none": np.nan, "low": 1.0 * (rows != 7), "limit": np.where(rows == 2, "<1", "2")}
    soil.assign(**more).to_csv("soil.csv", index=False)
    assert message in refusal(f"{BOTH} --cell 0.2 -o out.csv {extra}")
