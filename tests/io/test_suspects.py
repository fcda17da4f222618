"""Each check finds its fault, and finds none in clean real data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from skcovprec.io._nondetects import read_results
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._suspects import (
    looks_coded,
    share_outside,
    stations_in_other_units,
    stray_sites,
    warn_of_zeros,
)
from skcovprec.io._table import Dialect
from skcovprec.io._tables import open_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def records(places, values):
    """The points and values of the reports in an array of times × stations."""
    when, where = np.nonzero(np.isfinite(values))
    return np.column_stack([places[where], when]), values[when, where].astype(float)


@pytest.mark.parametrize("places", [[[66, 46]], [[0, 0]] * 9, [[46, -66], [-6.6, 46]]])
def test_stray_sites_are_found(places):
    points = np.vstack([places, np.random.default_rng(0).random((30, 2)) * 2 + [-67, 45]])
    assert list(np.flatnonzero(stray_sites(points, 360))) == list(range(len(places)))


def test_a_second_cluster_and_the_date_line_make_no_stray_sites():
    points = np.random.default_rng(0).random((60, 2))
    assert not stray_sites(points + 50 * (np.arange(60) < 10)[:, None], None).any()
    assert not stray_sites(np.vstack([points + [179, 0], [-179.9, 0.5]]), 360).any()


@pytest.mark.parametrize(
    ("rain", "convert"),
    [
        (False, lambda t: 1.8 * t + 32),
        (False, lambda t: t + 273.15),
        (False, lambda t: 10 * t),
        (True, lambda r: r / 25.4),
        (True, lambda r: 10 * r),
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_stations_in_another_unit_are_found(rain, convert, count):
    rng = np.random.default_rng(0)
    weather = rng.normal(size=(40, 1)) + rng.normal(0, 0.4, (40, 14)) + rng.normal(0, 0.15, 14)
    values = 8 * weather.clip(0) if rain else 10 + 3 * weather
    places = rng.random((14, 2))
    assert not stations_in_other_units(*records(places, values)).any()
    values[:, :count] = convert(values[:, :count])
    found = stations_in_other_units(*records(places, values)).reshape(40, 14)
    assert found[:, :count].all() and not found[:, count:].any()


def test_a_covariate_of_another_sign_or_unit_is_outside():
    sites, places = np.random.default_rng(0).uniform(100, 500, (2, 200))
    assert share_outside(sites, places) == 0
    assert min(share_outside(sites, x) for x in (-places, places * 3.28, places / 1000)) > 0.5
    assert share_outside(np.arange(2000.0, 2006), np.full(50, 2006.0)) == 0


def test_codes_are_told_from_counts():
    rng = np.random.default_rng(0)
    kind, noise = rng.integers(4, size=150), rng.normal(size=150)
    for codes in [11.0, 21, 41, 82], [1.0, 2, 3, 4]:
        assert looks_coded(np.array(codes)[kind], np.array([0, 3, -2, 1])[kind] + noise)
    assert not looks_coded(1.0 * kind, 2.0**kind + noise)
    assert not looks_coded(1.0 * kind, noise)


@pytest.mark.parametrize("level", [288, 15, 2])
def test_land_that_is_stored_as_zero_is_found(level):
    field = gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 8)
    field /= field.std()
    warn_of_zeros(field.clip(0), "rain")
    sea = level + field
    sea[:, :15] = 0
    with pytest.warns(UserWarning, match="900 zeros .* nodata=0"):
        warn_of_zeros(sea, "sea")


@pytest.fixture(scope="module")
def tables(shared_data):
    paths = [*shared_data.glob("*.csv"), *shared_data.glob("raw/*")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wanted = (p for p in paths if p.suffix.lower() in (".csv", ".dat"))
        return {path.stem: open_table(path, Dialect()) for path in wanted}


@pytest.mark.slow
def test_clean_tables_draw_no_warning(tables):
    censored = set()
    for stem, table in tables.items():
        numeric = table.everything().select_dtypes(float)
        for name in numeric.columns[:22]:
            results = read_results(table, table.names.index(name))
            warn_of_zeros(results.values, f"{stem}, {name}")
            censored |= {(stem, name)} if results.sides.any() else set()
        pairs = ("x", "y"), ("lon", "lat"), ("station_longitude_deg", "station_latitude_deg")
        for pair in filter(lambda pair: {*pair} <= {*numeric}, pairs):
            assert not stray_sites(numeric[list(pair)].to_numpy(), None).any(), stem
    assert censored == {("missouri_tcdd", "tcdd")}


@pytest.mark.slow
def test_clean_covariates_draw_no_warning(shared_data):
    for stem, value in {
        **{"meuse": "zinc", "gambia": "pos", "lucas_houses": "price", "pcod": "density"},
        **{"archipelago": "smelt", "rongelap": "counts", "missouri_tcdd": "tcdd"},
        **{"berne_soil": "ph.0.10", "loaloa": "npos"},
    }.items():
        table = pd.read_csv(shared_data / f"{stem}.csv").select_dtypes("number")
        for name in table.columns.difference([value, "x", "y"]):
            known = table[[name, value]].dropna().to_numpy(float)
            assert not looks_coded(*known.T), (stem, name)
    for stem, name in ("meuse", "dist"), ("pcod", "depth"):
        own, grid = (pd.read_csv(shared_data / f"{stem}{x}.csv")[name] for x in ("", "_grid"))
        assert share_outside(own.to_numpy(), grid.to_numpy()) < 0.05


@pytest.mark.slow
def test_clean_arrays_draw_no_warning(shared_data):
    n_networks = 0
    for path in shared_data.glob("*.npz"):
        file = dict(np.load(path))
        sites = [v[:, :2] for k, v in file.items() if k.startswith("X") and v.ndim == 2]
        scattered = "lon" in file and file["lon"].shape == file["lat"].shape == (file["lon"].size,)
        sites += [np.column_stack([file["lon"], file["lat"]])] if scattered else []
        for points in sites:
            assert not stray_sites(points, 360 if scattered else None).any(), path.name
        for name, values in file.items():
            if values.dtype.kind not in "fi" or name.startswith(("X", "covariates")):
                continue
            if sites and values.ndim == 2 and values.shape[1] == len(sites[0]) != 360:
                n_networks += 1
                for period in values, values[:30], values[45:75]:
                    found = stations_in_other_units(*records(sites[0], period))
                    assert not found.any(), (path.name, name, len(period))
            for layer in values if values.ndim == 3 else [values] if values.ndim else []:
                warn_of_zeros(
                    layer[:1500, :1500] if layer.ndim == 2 else layer, f"{path.name}, {name}"
                )
    assert n_networks > 10


@pytest.mark.slow
def test_clean_rasters_draw_no_warning(shared_data):
    paths = [p for p in shared_data.glob("raw/*") if p.suffix in (".tif", ".nc", ".ag")]
    assert paths
    for path in paths:
        for name in RasterFile(path, 1).names:
            values = RasterFile(path, name).read().to_numpy()
            for layer in values.reshape(-1, *values.shape[-2:]):
                warn_of_zeros(layer, f"{path.name}, {name}")
