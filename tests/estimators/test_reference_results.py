"""Results of other packages and of papers, on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP
from skcovprec.kernels import Matern, Spherical
from skcovprec.metrics import coverage_score, crps_score, interval_score

SPHERICAL = 0.59060780 * Spherical(897.0209) + WhiteKernel(0.05066243)
GSTAT = {
    "ok_sph": (SPHERICAL, "constant", 0.0, ["x", "y"]),
    "sk_sph": (SPHERICAL, None, 5.9, ["x", "y"]),
    "uk_exp": (
        0.143261 * Matern(169.799, nu=0.5) + WhiteKernel(0.045246),
        "constant",
        0.0,
        ["x", "y", "root"],
    ),
    "ok_mat15": (1.4 * Matern(450 * np.sqrt(3)) + WhiteKernel(0.095), "constant", 0.0, ["x", "y"]),
}


def read(path):
    return pd.read_csv(path).assign(root=lambda table: np.sqrt(table["dist"]))


@pytest.mark.parametrize("model", GSTAT)
def test_meuse_kriging_is_gstats(shared_data, model):
    kernel, trend, known_mean, columns = GSTAT[model]
    meuse, grid = read(shared_data / "meuse.csv"), read(shared_data / "meuse_grid.csv")
    expected = pd.read_csv(shared_data / "reference/meuse_gstat_kriging.csv")
    gp = DifferenceFilterGP(kernel, trend=trend, coords=["x", "y"], optimizer=None)
    gp.fit(meuse[columns], np.log(meuse["zinc"]) - known_mean)
    mean, std = gp.predict(grid[columns], return_std=True)
    assert_allclose(mean + known_mean, expected[f"{model}_pred"], atol=1e-6, rtol=0)
    assert_allclose(std**2, expected[f"{model}_var"], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("reml", "expected"), [(False, [0.14326, 169.80, 0.04525]), (True, [0.14903, 192.51, 0.04871])]
)
def test_meuse_estimates(meuse_file, reml, expected):
    meuse = read(meuse_file)
    kernel = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
    gp = DifferenceFilterGP(kernel, coords=["x", "y"], reml=reml)
    gp.fit(meuse[["x", "y", "root"]], np.log(meuse["zinc"]))
    assert np.all(np.abs(np.exp(gp.kernel_.theta) - expected) <= [5e-6, 5e-3, 5e-6])
    if not reml:
        assert_allclose(gp.trend_coef_, [6.9848, -2.5687], atol=5e-5)
        assert gp.log_marginal_likelihood() == pytest.approx(-74.9205, abs=5e-5)


def test_meuse_leave_one_out_has_gstats_error(meuse_file):
    meuse = read(meuse_file)
    zinc = np.log(meuse["zinc"])
    mean, _ = (
        DifferenceFilterGP(SPHERICAL, optimizer=None).fit(meuse[["x", "y"]], zinc).loo_predict()
    )
    assert np.sqrt(np.mean((mean - zinc) ** 2)) == pytest.approx(0.3918035, abs=1e-7)


def test_meuse_with_no_settings_is_as_good_as_gstats_model(meuse_file):
    meuse = read(meuse_file)
    zinc = np.log(meuse["zinc"])
    mean, std = AutoKriging(random_state=0).fit(meuse[["x", "y"]], zinc).loo_predict()
    assert np.sqrt(np.mean((mean - zinc) ** 2)) < 1.02 * 0.3918035
    assert 0.9 < coverage_score(zinc, mean, std) < 0.99


def test_precipitation_anomalies_give_the_full_likelihood_of_kaufman_et_al(shared_data):
    data = np.load(shared_data / "anom1962.npz")
    kernel = ConstantKernel() * Matern(nu=0.5)
    gp = DifferenceFilterGP(kernel, trend=None, metric="lonlat", n_probes=64, random_state=0)
    gp.fit(np.column_stack([data["lon"], data["lat"]]), data["z"])
    miles_per_km = 3963.34 / 6371.0088  # The paper's radius over ours.
    assert gp.solver_ == "pcg"
    assert gp.kernel_.k2.length_scale * miles_per_km == pytest.approx(40.96, abs=0.02)
    assert gp.kernel_.k1.constant_value == pytest.approx(0.723, abs=0.0006)


@pytest.mark.slow
def test_repeated_assays_do_not_lead_the_search_to_a_false_maximum(shared_data):
    data = np.load(shared_data / "babbitt_boreholes.npz")
    rows = np.random.default_rng(0).permutation(len(data["cu"]))[:15_000]
    kernel = ConstantKernel(2.0) * Matern(nu=0.5) + WhiteKernel(1.0, (1e-9, 1e9))
    gp = DifferenceFilterGP(kernel, likelihood="filter").fit(data["X"][rows], data["cu"][rows])
    whole_data_estimate = np.log([0.114, 44, 0.153])
    assert gp.log_marginal_likelihood() >= gp.log_marginal_likelihood(whole_data_estimate)


@pytest.mark.slow
def test_rotated_anisotropy_beats_the_competition_on_the_satellite_image(shared_data):
    data = np.load(shared_data / "heaton_satellite.npz")
    X, y = np.stack(np.meshgrid(data["lon"], data["lat"]), axis=-1), data["temp"]
    kernel = ConstantKernel() * Matern([1, 1], nu=0.5, angle_bounds="free") + WhiteKernel()
    gp = DifferenceFilterGP(kernel, trend="linear", random_state=0)
    mean, std = gp.fit(X[data["train"]], y[data["train"]]).predict(X[data["test"]], return_std=True)
    truth = y[data["test"]]
    assert np.mean(np.abs(truth - mean)) < 1.10
    assert np.sqrt(np.mean((truth - mean) ** 2)) < 1.53
    assert crps_score(truth, mean, std) < 0.83
    assert interval_score(truth, mean, std) < 7.44
    assert 0.94 <= coverage_score(truth, mean, std) <= 0.97
