"""`krige` and `fill` on objects in memory, and the `Map` that they return."""

from inspect import signature

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from scipy.stats import norm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP, fill, fill_gaps, krige
from skcovprec.cli._main import main
from skcovprec.cli._options import parser
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.base._validation import fair_folds, in_folds, is_scored
from skcovprec.io import read_raster
from skcovprec.kernels import Matern
from skcovprec.mapping._options import Options
from skcovprec.mapping._picture import uninformed

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

rng = np.random.default_rng(0)
XY = 400 * rng.random((240, 2))
XY = XY[XY.sum(axis=1) < 400]
ZINC = np.exp(5 + np.sin(XY[:, 0] / 30) + np.cos(XY[:, 1] / 40) + rng.normal(0, 0.1, len(XY)))
SOIL = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "zinc": ZINC}, 1000 + np.arange(len(XY)))
QUICK = {"coords": ["x", "y"], "kernel": "matern32", "log": True}
AXIS = 10.0 + 20 * np.arange(20)
HEIGHT = xr.DataArray(np.add.outer(np.cos(AXIS / 40), AXIS / 400), {"y": AXIS, "x": AXIS})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def points():
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(
        SOIL[["zinc"]], geometry=geopandas.points_from_xy(*XY.T), crs=28992
    )


@pytest.mark.parametrize(("function", "line"), [(krige, "t --value v --gaps"), (fill, "r")])
def test_each_option_is_a_keyword_with_the_commands_default(function, line):
    flags = vars(parser().parse_args(f"{function.__name__} {line} -o a".split()))
    keywords = {
        k: p.default for k, p in signature(function).parameters.items() if p.kind == p.KEYWORD_ONLY
    }
    assert flags.keys() - keywords.keys() <= {"command", "debug", "input", "others", "value"}
    given = {"gaps", "output", "quiet"}
    own, commands = ({k: x[k] for k in keywords.keys() - given} for x in (keywords, flags))
    assert Options.read(**own) == Options.read(**commands)


@pytest.mark.slow
def test_a_geodataframe_gives_the_commands_map_with_its_crs(points, capsys):
    result = krige(points, "zinc", cell=40)
    assert not capsys.readouterr().out
    points.to_file("soil.gpkg")
    assert main(["krige", "soil.gpkg", "--value", "zinc", "--cell", "40", "-o", "a.tif"]) == 0
    assert isinstance(result.data, xr.Dataset) and result.data.rio.crs.to_epsg() == 28992
    result.save("b.tif")
    for name in "mean", "std":
        assert_allclose(result.data[name], read_raster("a.tif", name), rtol=1e-6)
        xr.testing.assert_equal(read_raster("b.tif", name), read_raster("a.tif", name))
    assert result.summary().splitlines()[-1] in capsys.readouterr().out
    assert result.validation.loc["one at a time", "RMSE"] < ZINC.std() / 2


def test_places_keep_their_index_and_geometry_and_get_the_estimators_values(points):
    places = points.iloc[5:25].translate(3, 4)
    result = krige(
        points, "zinc", at=places.to_crs(4326), kernel="matern32", log=True, quantiles=0.9
    )
    assert result.data.crs == 4326 and result.data.index.equals(places.index)
    at = places.get_coordinates()
    assert_allclose(result.data[["mean", "std"]].T, result.estimator.predict(at, True), rtol=1e-3)
    assert_allclose(
        result.data[["quantile_0.9"]], result.estimator.predict_quantiles(at, [0.9]), rtol=1e-3
    )


def test_rasters_in_memory_are_places_covariates_and_masks():
    given = {"at": HEIGHT.where(HEIGHT["x"] > 50), "covariates": {"height": HEIGHT}}
    result = krige(SOIL, "zinc", within=HEIGHT > 0, **given, **QUICK)
    assert_array_equal(result.data["mean"].notnull(), (HEIGHT > 0) & (HEIGHT["x"] > 50))
    cell = result.data["mean"].sel(x=110, y=30)
    row = pd.DataFrame({"x": [110], "y": [30], "height": [HEIGHT.sel(x=110, y=30).item()]})
    assert_allclose(cell, result.estimator.predict(row)[0])


def test_the_hull_leaves_out_the_empty_corner_and_the_picture_veils_it():
    whole, inside = (krige(SOIL, "zinc", cell=20, within=x, **QUICK) for x in (None, "hull"))
    cells = whole.data["mean"].to_dataframe().reset_index()[["x", "y"]]
    within = Delaunay(XY).find_simplex(cells) >= 0
    assert_array_equal(inside.data["mean"].notnull().to_numpy().ravel(), within)
    veil = uninformed(whole._job.first)
    assert veil[cells.sum(axis=1) > 700].all() and not veil[within].any()


@pytest.mark.slow
def test_the_picture_is_a_figure():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = krige(SOIL, "zinc", cell=20, **QUICK).plot()
    assert "pale" in figure.axes[0].get_title()
    pyplot.close(figure)


def test_fill_gives_what_fill_gaps_does_with_the_same_model():
    image = HEIGHT + rng.normal(0, 0.05, HEIGHT.shape)
    image[3:8, 5:9] = image[:2, -1] = -9999
    result = fill(image.to_dataset(name="h"), nodata=-9999, kernel="matern32", within="hull")
    mean, std = fill_gaps(image.where(image > -99), result.estimator)
    assert np.isnan(result.data["mean"][0, -1]) and image[3, 5] == -9999
    assert_allclose(result.data["mean"][2:], mean[2:], atol=1e-3)
    assert_allclose(result.data["std"][2:], std[2:], atol=1e-3)


def test_bounds_hold_and_none_switches_them_off():
    cover = SOIL.assign(zinc=ZINC.clip(max=300))
    given = {"coords": "x,y", "kernel": "matern32", "cell": 20, "quantiles": 0.99}
    assert krige(cover, "zinc", bounds=",300", **given).data["quantile_0.99"].max() == 300
    assert krige(cover, "zinc", bounds="none", **given).data["quantile_0.99"].max() > 300


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cell": None}, "exactly one of `at`, `cell` and gaps=True"),
        ({"cell": -1}, "cell: needs positive sizes"),
        ({"bounds": (5, 1)}, "bounds: needs the least and the greatest"),
        ({"bounds": (100, None)}, r"row 1\d\d\d has .* which bounds=\(100.0, None\) rules out"),
        ({"trend": "cubic"}, "trend must be one of"),
        ({"family": "classes"}, "family='classes' .* rules out warp='log'"),
        ({"coords": None}, "coords='X,Y'"),
        ({"max_distance": "5km"}, "`max_distance` is in km.* Give `crs`"),
    ],
)
def test_errors_name_keywords_and_the_labels_of_rows(changes, words):
    with pytest.raises(ValueError, match=words) as error:
        krige(SOIL, "zinc", **QUICK | {"cell": 40} | changes)
    assert "--" not in str(error.value)


def test_a_map_is_not_saved_over_its_input():
    SOIL.to_csv("soil.csv")
    with pytest.raises(ValueError, match="is the input"):
        krige("soil.csv", "zinc", cell=100, **QUICK).save("soil.csv")


@pytest.mark.parametrize("n", [150, pytest.param(700, marks=pytest.mark.slow)])
def test_folds_are_kriged_as_a_fit_to_their_training_rows_would(n):
    X, noise = 100 * rng.random((n, 2)), 0.02 * rng.random(n)
    y = np.sin(X[:, 0] / 15) + rng.normal(0, 0.2, n)
    gp = DifferenceFilterGP(1.0 * Matern(30.0) + WhiteKernel(0.04), optimizer=None)
    model, test = fitted_model(gp.fit(X, y, noise)), np.arange(n) % 5 == 0
    splits = [(np.flatnonzero(~test), np.flatnonzero(test))]
    (fold,) = fair_folds(model.data, splits, is_scored(model.data))
    held, (train, test) = (
        in_folds("", model, [fold]),
        (model.data.rows[x] for x in (fold.train, fold.test)),
    )
    mean, std = gp.fit(X[train], y[train], noise[train]).predict(X[test], return_std=True)
    ranks = norm.cdf(y[test], mean, np.sqrt(std**2 + noise[test]))
    assert_allclose(held.losses["error"], mean - y[test], atol=1e-8 if n < 500 else 0.04)
    assert_allclose(held.ranks[1], ranks, atol=1e-8 if n < 500 else 0.07)
