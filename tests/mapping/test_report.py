"""The report, the picture, and what an output records of its making."""

import os
import shutil
import subprocess
import warnings
from base64 import b64decode
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose
from shapely import box

from skcovprec import fill, krige
from skcovprec.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

NAME = '<script>document.title = "$x_"</script> & é'
rng = np.random.default_rng(0)
SOIL = pd.DataFrame(rng.random((80, 3)) * [400, 400, 20], columns=["x", "y", "z"])
SOIL["v"] = np.exp(2 * np.sin(SOIL["x"] / 50) + np.cos(SOIL["y"] / 70) + rng.normal(0, 0.1, 80))
QUICK = {"coords": "x,y", "kernel": "matern32", "log": True}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


class Page(HTMLParser):
    """Its tags with their attributes, and the text under each heading."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.heading = [], {"": ""}, ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] == "h2" and data.strip():
            self.heading = data
        self.text[self.heading] = f"{self.text.get(self.heading, '')} {data}"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    soil = SOIL.assign(**{NAME: SOIL["v"].where(SOIL.index != 3)})
    cells = pd.DataFrame(20.0 + 40 * np.argwhere(np.ones((10, 10))), columns=["x", "y"])
    cells["lot"] = np.where(cells["x"] > 200, "<img src=x>", "west")
    with warnings.catch_warnings(action="ignore"):  # They are in the report all the same.
        result = krige(soil, NAME, at=cells, by="lot", above=[1, 3], crs=28992, **QUICK)
    result.report(path := tmp_path_factory.mktemp("report") / "zinc.html")
    return result, path


@pytest.mark.slow
def test_the_page_is_whole_and_needs_nothing_else(report):
    result, path = report
    page = Page(path.read_text(encoding="utf-8"))
    sources = [x[key] for _, x in page.tags for key in ("src", "href") if key in x]
    assert len(sources) == 3 and "script" not in dict(page.tags)
    for source in sources:
        assert b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert NAME in page.text[""] and "Skipped 1 of 80" in page.text["Data"]
    assert (
        "<img src=x>" in page.text["Zones"]
        and f"{result.data['mean'][0]:.4g}" in page.text["Zones"]
    )
    assert " m " in page.text["Model"] and "of the logarithms" in page.text["Model"]
    assert f"{result.validation['RMSE'].iloc[0]:.4g}" in page.text["Validation"]
    assert "skcovprec.krige(<DataFrame>, " in page.text["How it was made"]
    with pytest.raises(ValueError, match="must end in .html"):
        result.report("zinc.pdf")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_users_text_as_text(report, tmp_path):
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += [f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = ["chromium", *(f"--{flag}" for flag in flags), report[1].as_uri()]
    page = Page(subprocess.run(line, capture_output=True, check=True, timeout=120).stdout.decode())
    tags = [tag for tag, _ in page.tags]
    assert tags.count("img") == 3 and "script" not in tags and page.text[""].count(NAME) == 2


def test_a_raster_records_its_model_and_its_command():
    SOIL.to_csv("soil.csv", index=False)
    line = "krige soil.csv --coords x,y --value v --cell 100 --kernel matern32 --log -q -o"
    assert main([*line.split(), "a.tif"]) == main([*line.split(), "a.nc"]) == 0
    with rasterio.open("a.tif") as file:
        records = {"a.tif": file.tags(), "a.nc": xr.load_dataset("a.nc").attrs}
    for name, record in records.items():
        assert record["history"] == f"skcovprec {line} {name}"
        assert "Matérn" in record["model"] and "of the logarithms" in record["model"]


@pytest.mark.slow
def test_the_picture_has_the_samples_and_every_layer_of_one_named_level():
    settings = QUICK | {"coords": "x,y,z", "quantiles": 0.9, "above": 2, "draws": 1}
    result = krige(SOIL, "v", cell=[50, 50, 10], no_validation=True, **settings)
    maps, checks = result.plot().subfigs
    level = 5 if (SOIL["z"] < 10).mean() >= 0.5 else 15
    assert f"z = {level} " in maps.get_suptitle()
    panels = [ax for ax in maps.axes if ax.get_title()]
    for ax, layer in zip(panels, result.data.sel(z=level).squeeze().values(), strict=True):
        assert_allclose(ax.images[0].get_array()[::-1], layer)
    image, dots = panels[0].images[0], panels[0].collections[0]
    assert_allclose(dots.get_array(), SOIL["v"][np.abs(SOIL["z"] - level) < 5])
    assert dots.norm is image.norm and isinstance(image.norm, LogNorm)
    assert "logarithmic" in image.colorbar.ax.get_ylabel()
    assert checks.axes[0].get_ylabel() == "semivariance of log(v)"


@pytest.mark.slow
def test_other_kinds_of_map_have_reports():
    image = np.add.outer(np.sin(np.arange(12) / 3), np.cos(np.arange(15) / 4))
    image[4:7, 5:8] = np.nan
    for result in (
        fill(image, kernel="matern32", above=0),
        krige(SOIL, "v", cell=10, quantiles=0.9, suggest=2, **QUICK | {"coords": "x"}),
        krige(SOIL, "v", at=[box(0, 0, 90, 90), box(0, 0, 400, 400)], above=1, **QUICK),
    ):
        result.report("a.html")
        page = Page(Path("a.html").read_text(encoding="utf-8"))
        assert [tag for tag, _ in page.tags].count("img") == 2 and "sill" in page.text["Model"]
