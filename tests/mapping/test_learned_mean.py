"""A learned mean in `krige`, and a folder of covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skcovprec import AutoKriging, RegressionKriging, krige

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.uniform(0, 10, (300, 3)), columns=["x", "y", "depth"])
FIELD = np.sin(TABLE["x"] / 2) + rng.normal(0, 0.2, 300)
TABLE = TABLE.assign(bent=FIELD + 2 * np.cos(TABLE["depth"]), straight=FIELD + TABLE["depth"] / 3)
DATA, PLACES = TABLE[:220], TABLE[220:]
USUAL = {"coords": "x,y", "covariates": "depth", "at": PLACES}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "kind"), [("bent", RegressionKriging), ("straight", AutoKriging)]
)
def test_the_default_keeps_a_learned_mean_only_for_a_clear_gain(value, kind):
    found = krige(DATA, value, **USUAL)
    assert type(found.estimator) is kind and ("outside" in found.data) == (value == "bent")
    assert np.std(found.data["mean"] - PLACES[value]) < 0.35


@pytest.mark.slow
def test_a_learned_mean_marks_places_and_is_saved():
    asked = USUAL | {"at": PLACES.assign(depth=[14.0, *PLACES["depth"][1:]]), "draws": 1}
    found = krige(
        DATA, "bent", trend="learned", kernel="matern32", save_model="m", plot="m.png", **asked
    )
    assert found.data["outside"].tolist() == [1] + [0] * 79
    assert "depth" in found.summary()
    assert_allclose(krige(DATA, "bent", model="m", **asked).data, found.data, atol=1e-6)


def test_a_folder_gives_a_covariate_for_each_raster(tmp_path):
    (tmp_path / "maps").mkdir()
    axis = np.arange(0.25, 10, 0.5)
    for name in "height", "wet":
        cells = xr.DataArray(rng.random((20, 20)), {"y": axis, "x": axis}, name=name)
        cells.to_netcdf(f"maps/{name}.nc")
    (tmp_path / "maps" / "notes.txt").write_text("Not a raster.")
    asked = {"coords": "x,y", "cell": 2, "kernel": "exponential", "no_validation": True}
    named = krige(DATA[:60], "bent", covariates="height=maps/height.nc,wet=maps/wet.nc", **asked)
    for folder in "maps", "maps/", tmp_path / "maps":
        found = krige(DATA[:60], "bent", covariates=folder, **asked)
        assert_allclose(found.data["mean"], named.data["mean"])
    (tmp_path / "maps").rename("depth")  # A column of that name comes first.
    found = krige(DATA[:60], "bent", kernel="exponential", no_validation=True, **USUAL)
    assert list(found.estimator.feature_names_in_) == ["x", "y", "depth"]
