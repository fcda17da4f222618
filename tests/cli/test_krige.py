import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.io import load_model, read_raster, save_model, write_raster
from skcovprec.kernels import Spherical

rng = np.random.default_rng(0)
X = 100 * rng.random((60, 2)) + [1000, 0]
DATA = pd.DataFrame({"x": X[:, 0], "y": X[:, 1] * 0.6, "wet": rng.random(60)})
DATA["zinc"] = np.exp(np.sin(X[:, 0] / 20) + DATA["wet"] + rng.normal(0, 0.2, 60))
GRID = pd.DataFrame([(x, y, x * y % 7 / 7) for x in (1010, 1030, 1050) for y in (5, 25)][1:])
GRID.columns = ["x", "y", "wet"]
BASE = "krige soil.csv --coords x,y --value zinc"
QUICK = f"{BASE} --kernel exponential -q"

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(autouse=True)
def inputs(run):
    DATA.to_csv("soil.csv", index=False)
    GRID.to_csv("grid.csv", index=False)


def test_the_default_races_and_scores_and_draws(run):
    printed = run(f"{BASE} --at grid.csv -o out.csv --plot out.png --save-model m.json --verbose")
    for part in ("60 rows", "AutoKriging", "chosen", "one at a time", "as far as", "Wrote out.png"):
        assert part in printed.out
    out, gp = pd.read_csv("out.csv"), load_model("m.json").fit(DATA[["x", "y"]], DATA["zinc"])
    assert list(out) == ["x", "y", "mean", "std"]
    assert_allclose(out.T[2:], gp.predict(GRID[["x", "y"]], return_std=True))
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_log_gives_the_lognormal_mean_std_and_draws(run):
    run(
        f"{QUICK} --at grid.csv --covariates wet --log --error-bars model --draws 4000 -o a.csv "
        "--save-model m.json"
    )
    gp = load_model("m.json").fit(DATA.iloc[:, :3], np.log(DATA["zinc"]))
    mean, std = gp.predict(GRID, return_std=True)
    out, law = pd.read_csv("a.csv"), lognorm(std, scale=np.exp(mean))
    assert_allclose([out["mean"], out["std"]], [law.mean(), law.std()])
    draws = out.filter(like="draw_").to_numpy()
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [law.mean(), law.std()], rtol=0.06)
    run(f"{BASE} --at grid.csv --model m.json -o b.csv")  # It remembers --log and --covariates.
    assert_allclose(pd.read_csv("b.csv"), out.iloc[:, :4])


def test_a_seed_fixes_the_draws(run):
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        run(f"{QUICK} --at grid.csv --draws 1 --seed {seed} -o {name}.csv")
    assert Path("a.csv").read_text() == Path("b.csv").read_text() != Path("c.csv").read_text()


@pytest.mark.parametrize("places", ["--cell 20", "--cell 25,10", "--at grid.csv", "--at grid.nc"])
def test_each_format_has_the_same_values_in_the_same_places(run, places):
    write_raster(GRID.set_index(["y", "x"])["wet"].to_xarray().sortby("y"), "grid.nc")
    extra = "--covariates wet" * places.startswith("--at")
    for name in ("a.csv", "a.tif", "a.nc"):
        run(f"{QUICK} {places} {extra} --crs EPSG:28992 --draws 1 -o {name}")
    table = pd.read_csv("a.csv")
    for source, column in ("a.tif", ["mean", "std", "draw_1"]), ("netcdf:a.nc:std", ["std"]):
        with rasterio.open(source) as file:
            assert file.crs == "EPSG:28992"
            assert file.read(1, masked=True).count() == len(table)
            assert_allclose(list(file.sample(table[["x", "y"]].to_numpy())), table[column])
            if places == "--cell 20":
                assert file.bounds == (1000, 0, 1100, 60)


def test_scattered_places_make_a_netcdf_of_points(run):
    run(f"{QUICK} --at soil.csv -o a.nc")
    with xr.open_dataset("a.nc") as points:
        assert_allclose(points["mean"].x, DATA["x"])


@pytest.mark.parametrize(("coords", "shape"), [("x", (5,)), ("x,y,wet", (2, 3, 5))])
def test_one_or_three_coordinates(run, coords, shape):
    cell = "20" if coords == "x" else "20,20,0.5"
    run(f"{QUICK} --coords {coords} --cell {cell} -o a.nc --plot a.svg")
    with xr.open_dataset("a.nc") as result:
        assert result["mean"].shape == shape and result["std"].min() > 0


def test_a_grid_on_the_sphere_crosses_the_date_line(run):
    DATA.assign(x=(DATA["x"] - 920 + 180 + 60) % 360 - 180).to_csv("soil.csv", index=False)
    run(f"{QUICK} --lonlat --cell 20 -o a.tif --save-model m.json")
    with rasterio.open("a.tif") as file:
        assert file.crs == "EPSG:4326" and file.bounds == (140, 0, 240, 60)
    assert load_model("m.json").metric == "lonlat"


def test_the_summary_is_short_and_in_the_words_and_units_of_the_data(run):
    line = (
        f"{BASE} --at grid.csv --kernel exponential --log --crs EPSG:28992 --save-model m -o a.csv"
    )
    printed = run(line).out
    assert len(printed.splitlines()) <= 20 and "k1__" not in printed
    assert "exponential covariance" in printed and "of the logarithms" in printed
    (reach,) = re.findall(r"^range +([\d.]+) m ", printed, re.MULTILINE)
    assert_allclose(float(reach), np.log(20) * load_model("m").kernel.k1.k2.length_scale, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("--estimator TaperedMLE --kernel exponential", "TaperedMLE: 60 sites"),
        ("--estimator circulant --kernel matern32", "CirculantEmbeddingGP: 60 sites"),
        ("--estimator markov --kernel matern32", "TaylorMaternGMRF: 60 sites"),
        ("--kernel spherical --anisotropic --set reml=true", "restricted log-likelihood"),
        ("--kernel power --trend linear", "PowerLaw"),
        ("--kernel gaussian,matern52", "chosen"),
    ],
)
def test_estimators_and_kernels(run, options, shown):
    assert shown in run(f"{BASE} --at grid.csv {options} --no-validation --verbose -o a.csv").out
    assert pd.read_csv("a.csv")["mean"].between(0, DATA["zinc"].max()).all()


def test_skipped_rows_are_counted_and_carried_text_is_inert(run):
    DATA.assign(zinc=DATA["zinc"].where(DATA.index > 2)).to_csv("soil.csv", index=False)
    Path("grid.csv").write_text("X;Y;=name\n1010,5;5;=1+1\n;5;b\n")
    printed = run(f"{QUICK} --at grid.csv --keep =name -o a.csv")
    assert "Skipped 3 of 60 rows" in printed.err and "Skipped 1 of 2 rows" in printed.err
    assert not printed.out
    header, row = Path("a.csv").read_text().splitlines()
    assert header == "X,Y,'=name,mean,std" and row.startswith("1010.5,5.0,'=1+1,")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cell 20 -o soil.csv", "is the input soil.csv"),
        ("--cell 20 -o soft.csv", "is the input soil.csv"),
        ("--cell 20 -o hard.csv", "is the input soil.csv"),
        ("--at grid.csv -o a.csv --save-model ./grid.csv", "is the input grid.csv"),
        ("--cell 20 -o a.csv --save-model a.csv", "Give each its own file"),
        ("--cell 20 -o a.xyz", "must end in .csv, .tif, .nc or .gpkg"),
        ("--cell 20 -o a.csv --plot a.doc", "must end in .png"),
        ("--cell 20 -o nowhere/a.csv", "there is no folder"),
        ("--at none.csv -o a.csv", "There is no file none.csv"),
        ("--cell 0.001 -o a.tif", "the limit is 25,000,000"),
        ("--cell 1e-320 -o a.tif", "the limit is 25,000,000"),
        ("--cell -1 -o a.tif", "needs positive sizes"),
        ("--cell 1 --draws 2000000000 -o a.nc", "fewer --draws"),
        ("-o a.csv", "--at --cell --gaps is required"),
        ("--cell 20 --covariates wet -o a.csv", "not known on the grid of --cell"),
        ("--cell 20 --value x -o a.csv", "asked for twice"),
        ("--at soil.csv -o a.tif", "not the cells of a grid"),
        ("--cell 20 --coords y,x --lonlat -o a.csv", "line 2: the latitude"),
        ("--cell 20 --crs EPSG:1 -o a.tif", "not a known coordinate reference system"),
        ("--cell 20 --crs EPSG:28992 --lonlat -o a.tif", "is projected"),
        ("--cell 20 --set speed=3 -o a.csv", "takes only"),
        ("--cell 20 --model grid.csv -o a.csv", "--model settles the kernel"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(refusal, options, message):
    os.symlink("soil.csv", "soft.csv")
    os.link("soil.csv", "hard.csv")
    assert message in refusal(f"{QUICK} {options}")


def test_log_names_the_first_value_that_is_not_positive(refusal):
    DATA.assign(zinc=DATA["zinc"].where(DATA.index != 5, 0)).to_csv("soil.csv", index=False)
    assert "1 of 'zinc' are not, the first on line 7" in refusal(f"{QUICK} --log --cell 9 -o a.csv")


def test_ctrl_c_while_writing_keeps_the_old_output(run, refusal, monkeypatch):
    def interrupted(_, path, **options):
        Path(path).write_text("x,y,me")
        raise KeyboardInterrupt

    Path("a.csv").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", interrupted)
        assert "Interrupted" in refusal(f"{QUICK} --cell 20 -o a.csv")
    assert "Replaced a.csv" in run(f"{BASE} --kernel exponential --cell 20 -o a.csv").out


@pytest.mark.parametrize(("module", "extra"), [("pandas", "io"), ("matplotlib", "plot")])
def test_a_missing_extra_is_named(refusal, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"skcovprec[{extra}]" in refusal(f"{QUICK} --cell 20 -o a.csv --plot a.png")


def test_the_module_runs_and_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "skcovprec", "krige", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--coords" in done.stdout and "sklearn" not in done.stderr


def test_meuse_agrees_with_gstat(run, shared_data):
    data = pd.read_csv(shared_data / "meuse.csv").assign(zinc=lambda table: np.log(table["zinc"]))
    data.to_excel("soil.xlsx")
    kernel = 0.59060780 * Spherical(897.0209) + WhiteKernel(0.05066243)
    save_model(DifferenceFilterGP(kernel, optimizer=None).fit(data[["x", "y"]], data["zinc"]), "m")
    line = f"krige soil.xlsx --coords x,y --value zinc --at {shared_data}/meuse_grid.csv"
    assert "0.3918" in run(f"{line} --model m -o a.tif").out  # The RMSE of leaving one out.
    known = pd.read_csv(shared_data / "reference/meuse_gstat_kriging.csv")
    found = read_raster("a.tif").sel(x=known["x"].to_xarray(), y=known["y"].to_xarray())
    assert_allclose(found, [known["ok_sph_pred"], np.sqrt(known["ok_sph_var"])], rtol=1e-6)
    assert_array_equal(read_raster("a.tif").count(["x", "y"]), 3103)
