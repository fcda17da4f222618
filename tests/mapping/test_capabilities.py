"""Each cell of the table of capabilities: the setting changes the result, or is refused by name."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from shapely import box

from skcovprec import fill, krige
from skcovprec.mapping._capabilities import FEATURES, PATHS

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)


def counts(x, y):
    """Whole numbers from 70, which are much noisier in the east."""
    noise = rng.normal(size=np.broadcast(x, y).shape) * np.where(x > 6, 0.25, 0.01)
    return np.round(100 * np.exp(0.4 * np.sin(x / 2) + 0.3 * np.cos(y / 3) + noise)).clip(70)


X, Y = rng.uniform(0, 10, (2, 100))
TABLE = pd.DataFrame({"x": X, "y": Y, "v": counts(X, Y), "other": counts(X, Y), "w": np.sin(X * Y)})
TABLE = TABLE.assign(hours=rng.integers(1, 9, 100), kind=1 * (TABLE["v"] > 100))
TABLE.loc[0, "v"] = 3000
PLACES = pd.DataFrame(3.0 * np.argwhere(np.ones((5, 5))), columns=["x", "y"])
PLACES["w"] = np.cos(np.arange(25))
PLACES = PLACES.assign(part=np.arange(25) % 3, area=1 + np.arange(25) % 4)
AXIS, DAYS = np.arange(12.0), pd.date_range("2024-01-01", periods=5)
STACK = xr.DataArray(
    counts(AXIS, AXIS[:, None] + np.zeros((3, 1, 1))), {"time": DAYS[:3], "y": AXIS, "x": AXIS}
)
STACK[0, 2:8, 2:9], STACK[:, 3:7, 3:7], STACK[0, 10, 2] = np.nan, np.nan, 3000
STATIONS = xr.DataArray(
    counts(X[:20, None], Y[:20, None] + np.arange(5) / 3),
    {"x": ("station", X[:20]), "y": ("station", Y[:20]), "time": DAYS},
    ("station", "time"),
    name="v",
)
STATIONS[:4, 2], STATIONS[9, 1] = np.nan, 3000
SLOPE = xr.DataArray(np.sin(np.outer(AXIS, AXIS)), {"y": AXIS, "x": AXIS})

POINTS = {"data": TABLE, "value": "v", "coords": "x,y", "at": PLACES}
USUAL = {
    "Gaussian": POINTS,
    "local": POINTS | {"estimator": "local", "set": {"window": 50}},
    "latent": POINTS | {"family": "gaussian"},
    "classes": POINTS | {"family": "classes", "value": "kind"},
    "cokriging": POINTS | {"value": "v,other"},
    "stations": {"raster": STATIONS},
    "stacks": {"raster": STACK, "across": "time"},
    "chunks": {"raster": STACK[0], "chunk": 16},
    "clouds": POINTS | {"chunk": 16},
    "zones": POINTS | {"weight": 2},
}
ASKED = {
    "`--estimator` other than `auto` or `exact`": "tapered",
    "`--kernel`": "matern32",
    "`--kernel` with several names": "matern32,matern52",
    "`--kernel power`": "power",
    "`--anisotropic`": True,
    "`--trend`": "linear",
    "`--trend learned`": "learned",
    "`--neighbors`": 4,
    "`--family`": "poisson",
    "`--exposure`": "hours",
    "`--noise`": "other",
    "`--log`, `--warp log`": "log",
    "other warps": "normal-score",
    "`--bounds`": (70, None),
    "`--error-bars local`": "local",
    "`--outliers downweight`": "downweight",
    "`--covariates`": "w",
    "`--quantiles`": 0.9,
    "`--above`": 100,
    "`--draws`": 1,
    "`--by`": "part",
    "`--weight`": "area",
    "`--block`": True,
    "`--suggest`": 2,
    "`--within`": box(0, 0, 5, 5),
    "`--barriers`": [[5, 0], [5, 10]],
    "`--max-distance`": 1,
    "`--model`": "model.json",
    "`--save-model`": "model.json",
    "`--plot`": "map.png",
    "`--report`": "map.html",
    "`.csv` output": "map.csv",
    "`.gpkg` output": "map.gpkg",
    "`.tif` output": "map.tif",
    "`.nc` output": "map.nc",
}
WITHOUT = {"error_bars": "model", "outliers": "keep", "bounds": "none"}  # They may be on unasked.


def run(path, **changes):
    given = {"kernel": "exponential", "no_validation": True} | USUAL[path] | changes
    data = (krige if "data" in given else fill)(**given).data
    return np.concatenate([np.ravel(data[name]) for name in data])


usual = cache(run)


def cells(served):
    return [
        pytest.param(name, path, id=f"{path}: {name}")
        for name, feature in FEATURES.items()
        for path in PATHS
        if (path not in feature.out.split()) == served
    ]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "path"), cells(served=False))
def test_what_a_path_does_not_serve_is_refused_by_name(name, path):
    keyword = FEATURES[name].keyword
    changes = {keyword: ASKED[name]}
    if keyword == "covariates":
        changes = {keyword: {"w": SLOPE}}
    if keyword == "model":
        run("chunks", chunk=None, save_model="model.json")
        changes["kernel"] = None
    with pytest.raises((ValueError, TypeError), match=keyword):
        run(path, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "path"), cells(served=True))
def test_what_a_path_serves_changes_the_result(name, path):
    keyword = FEATURES[name].keyword
    changes, before = (
        {keyword: ASKED[name]},
        {keyword: WITHOUT[keyword]} if keyword in WITHOUT else {},
    )
    if keyword in ("output", "plot", "report", "save_model"):
        run(path, **changes)
        assert Path(ASKED[name]).stat().st_size
        return
    if keyword == "estimator":
        changes["set"] = None
    if ASKED[name] == "learned":  # On so few rows it is the race's model, in place of the kernel.
        changes["kernel"] = None
    if keyword == "exposure":
        before = {"family": "poisson"}
    if keyword == "covariates" and "raster" in USUAL[path]:
        changes = {keyword: {"w": SLOPE}}
    if keyword == "model":
        run(path, kernel="matern32", save_model="model.json")
        changes |= dict.fromkeys(["kernel", "estimator", "family"])
    a, b = usual(path, **before), run(path, **before | changes)
    assert a.shape != b.shape or not np.allclose(a, b, rtol=1e-4, equal_nan=True)


def test_the_manual_shows_the_table():
    rows = [["", *PATHS], ["---"] * (1 + len(PATHS))]
    for name, feature in FEATURES.items():
        rows.append([name, *("no" if path in feature.out.split() else "yes" for path in PATHS)])
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    manual = Path(__file__).parents[2] / "doc" / "command.md"
    assert table in manual.read_text(encoding="utf-8"), f"It should be:\n{table}"
