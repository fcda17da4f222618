"""`skcovprec explore`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovprec import variogram

rng = np.random.default_rng(0)
SOIL = pd.DataFrame(rng.random((200, 3)) * [900, 700, 300], columns=["x", "y", "z"])
SOIL["zinc"] = np.exp(np.sin(SOIL["x"] / 90) + SOIL["z"] / 200)


@pytest.fixture(autouse=True)
def inputs(run):
    SOIL.to_csv("soil.csv", index=False)


def tables(text):
    """The rows of numbers under each heading."""
    blocks = [block.splitlines() for block in text.split("\n\n") if block.startswith("Variogram")]
    return {b[0]: np.array([x.replace(",", "").split()[:3] for x in b[2:]], float) for b in blocks}


def test_it_prints_the_sample_variogram_of_the_logarithms(run):
    printed = run("explore soil.csv --coords x,y --value zinc --log --crs EPSG:28992").out
    ((title, rows),) = tables(printed).items()
    found = variogram(SOIL[["x", "y"]], np.log(SOIL["zinc"]), bins=len(rows))
    assert_allclose(rows.T, [found.lags, found.counts, found.semivariance], rtol=1e-3)
    assert "log(zinc)" in title and "distance (m)" in printed


@pytest.mark.slow
def test_a_volume_gets_a_vertical_variogram_and_a_picture(run):
    printed = run("explore soil.csv --coords x,y,z --value zinc -o look.svg").out
    (_, (title, rows)) = tables(printed).items()
    found = variogram(SOIL[["x", "y", "z"]], SOIL["zinc"], bins=6, directions=["vertical"])
    assert "vertical, along z" in title
    assert_allclose(rows[:, 2], found.semivariance[found.counts > 0], rtol=1e-3)
    for panel in "Sites", "Histogram", "Variogram map", "vertical":
        assert panel in Path("look.svg").read_text(encoding="utf-8")


def test_stations_are_paired_at_one_time_and_at_one_place(run):
    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "v": np.arange(20.0)})
    SOIL[:20].merge(days, "cross").to_csv("days.csv", index=False)
    in_space, in_time = tables(run("explore days.csv --coords x,y,date --value v").out).values()
    assert not in_space[:, 2].any()
    assert_allclose(in_time[:, 2], in_time[:, 0] ** 2 / 2, rtol=0.05)


def test_refusals(refusal):
    SOIL.assign(zinc=SOIL["zinc"] - 1).to_csv("low.csv", index=False)
    assert "positive values" in refusal("explore low.csv --coords x,y --value zinc --log")
    assert "is the input" in refusal("explore soil.csv --coords x,y --value zinc -o soil.csv")
