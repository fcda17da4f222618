"""Barriers through the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from rasterio.warp import transform_geom

from skcovprec import krige

CORNER = np.array([5e5, 56e5])
UNIT = np.random.default_rng(0).random((80, 2))
SITES = pd.DataFrame(CORNER + 1000 * UNIT, columns=["x", "y"])
SITES["v"] = np.sin(4 * UNIT[:, 1]) + 10 * (UNIT[:, 0] > 0.5)
BESIDE = pd.DataFrame(np.add(CORNER, [[495, 400], [505, 400]]), columns=["x", "y"])
LINE = "krige in.csv --coords x,y --value v --crs EPSG:32632 --at at.csv -o out.csv"


def write_degrees(name, shape):
    geometry = transform_geom("EPSG:32632", "EPSG:4326", shapely.geometry.mapping(shape))
    Path(name).write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": geometry}))


@pytest.mark.slow
def test_a_fault_in_another_crs_parts_the_map_and_is_kept_in_the_model(run):
    SITES.to_csv("in.csv", index=False)
    BESIDE.to_csv("at.csv", index=False)
    write_degrees("f.geojson", shapely.LineString(np.add(CORNER, [[500, -10], [500, 1010]])))
    run(f"{LINE} --barriers f.geojson --warp none --save-model m.json --plot p.png")
    first = pd.read_csv("out.csv")
    assert_allclose(first["mean"], [1, 11], atol=0.2)
    run(f"{LINE} --model m.json -q")
    assert_allclose(pd.read_csv("out.csv"), first, atol=1e-6)


@pytest.mark.slow
def test_a_site_just_ashore_is_moved_into_the_water():
    water, sites = shapely.box(*CORNER - 5, *CORNER + 1005), SITES.copy()
    sites.loc[3] = [*CORNER + np.array([-9, 400]), 4.0]
    settings = {"coords": "x,y", "at": sites[3:4].assign(x=CORNER[0] - 4), "kernel": "exponential"}
    with pytest.warns(UserWarning, match="1 site.* just outside"):
        found = krige(sites, "v", barriers=water, within=water, outliers="keep", **settings)
    assert found.data["mean"].iloc[0] > 3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"barriers": [[0, 0], [1, 1]]}, "far from the data"),
        ({"estimator": "tapered"}, "Leave out `estimator`"),
        ({"error_bars": "local"}, "Leave out `error_bars`"),
        ({"coords": "x,y,v", "at": SITES}, "coordinates|twice|value"),
    ],
)
def test_what_does_not_go_with_barriers_is_named(settings, words):
    usual = {"coords": "x,y", "at": BESIDE, "barriers": np.add(CORNER, [[500, 0], [500, 1000]])}
    with pytest.raises(ValueError, match=words):
        krige(SITES, "v", **usual | settings)
