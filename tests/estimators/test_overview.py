"""The first lines of `summary()`."""

import re

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import DotProduct, RationalQuadratic, WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP, LatentGPRegressor
from skcovprec.kernels import Gneiting, Matern, PowerLaw, Spherical
from skcovprec.metrics import coverage_score

rng = np.random.default_rng(0)
X = rng.random((2500, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))


def opening(gp):
    return " ".join(gp.summary().partition("\n\n")[0].split())


@pytest.mark.parametrize(
    ("field", "metric", "expected"),
    [
        (Matern(0.2, nu=0.5), "euclidean", "0.599 (to"),  # -log(0.05) length scales.
        (Matern([0.1, 1], nu=0.5), "euclidean", "0.3 by 3 along the axes"),
        (Matern([0.1, 1], nu=0.5, angle=20), "euclidean", "3 by 0.3, the longest -70°"),
        (Spherical(1000), "lonlat", "811 km"),  # The root of 1 - 3t/2 + t³/2 = 0.05.
    ],
)
def test_sill_range_and_nugget(field, metric, expected):
    gp = DifferenceFilterGP(3 * field + WhiteKernel(1), metric=metric, optimizer=None)
    text = opening(gp.fit(30 * X[:50], y[:50]))
    assert text.startswith(f"sill 4 range {expected}") and "nugget 1, 25.0% of the sill" in text


@pytest.mark.parametrize(
    ("field", "ranges", "left"),
    [
        # In time this is (1 + u / 10)^-0.1, which reaches 0.05 at 1e14.
        (
            Gneiting(1.0, time_scale=10.0, interaction=0.0, decay=0.1),
            "3 by 3 by over 30 along the axes",
            "0.87 at 30",
        ),
        (RationalQuadratic(10.0, alpha=0.25), "over 50", "0.37 at 50"),  # 51^-0.25.
        (Matern(1.0, nu=0.5) + 0.25, "over 50", "0.20 at 50"),
    ],
)
def test_a_tail_that_outlasts_the_data_is_given_by_what_is_left_of_it(field, ranges, left):
    points = np.vstack([[0, 0, 0], [50, 40, 30], 30 * np.column_stack([X[:48], X[48:96, 0]])])
    text = opening(DifferenceFilterGP(field + WhiteKernel(1), optimizer=None).fit(points, y[:50]))
    tail = f"across all of the data it is still {left}"
    assert f"range {ranges} (to a correlation of 0.05; {tail})" in text


def test_a_long_tail_that_ends_within_the_data_keeps_its_range():
    kernel = RationalQuadratic(0.01, alpha=0.25) + WhiteKernel(1)
    gp = DifferenceFilterGP(kernel, optimizer=None).fit(30 * X[:50], y[:50])
    assert "range 2.83 (to a correlation of 0.05)" in opening(gp)  # 0.01 √((20⁴ - 1) / 2).


@pytest.mark.parametrize("field", [PowerLaw(), DotProduct()])
def test_kernels_without_a_sill(field):
    gp = DifferenceFilterGP(field + WhiteKernel(0.01), optimizer=None).fit(X[:50], y[:50])
    assert opening(gp).startswith("sill, range none")


@pytest.mark.parametrize(
    ("n", "tolerance"), [(200, 0.005), pytest.param(2500, 0.05, marks=pytest.mark.slow)]
)
def test_validation_is_that_of_leave_one_out(n, tolerance):
    gp = DifferenceFilterGP(Matern(0.5) + WhiteKernel(0.01), optimizer=None).fit(X[:n], y[:n])
    rmse, coverage = map(float, re.search(r"RMSE (\S+),.* hold (\S+)%", opening(gp)).groups())
    mean, std = gp.loo_predict()
    assert rmse == pytest.approx(np.sqrt(np.mean((mean - y[:n]) ** 2)), rel=tolerance)
    assert coverage / 100 == pytest.approx(coverage_score(y[:n], mean, std), abs=tolerance / 4)


@pytest.mark.filterwarnings("ignore:Only 40 values")
def test_a_race_adds_its_own_scores_and_a_warp_names_its_scale():
    text = opening(AutoKriging(warp="log").fit(X[:40], np.exp(y[:40])))
    assert "of the logarithms" in text and "held-out sites of the race" in text


def test_a_gaussian_familys_noise_is_its_nugget():
    gp = LatentGPRegressor().fit(X[:80], y[:80])
    nugget = float(re.search(r"nugget +([\d.e-]+),", opening(gp))[1])
    assert nugget == pytest.approx(gp.family_params_["noise_variance"], rel=0.01)


def test_a_sill_that_the_data_never_reach_is_not_the_nuggets_measure():
    points = np.array([[0.0, 0], [2, 0], [0, 1], [2, 1], [1, 0.5]])
    gp = DifferenceFilterGP(3000 * Matern(1000, nu=0.5) + WhiteKernel(1), optimizer=None)
    text = opening(gp.fit(points, y[:5]))
    assert "the variogram reaches 4. nugget 1, 25.0% of that" in text
