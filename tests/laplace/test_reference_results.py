"""Maximum-likelihood Laplace fits by spaMM, or recomputed from its models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from skcovprec import LatentGPClassifier, LatentGPRegressor
from skcovprec.kernels import Matern


def test_rongelap(shared_data):
    data = pd.read_csv(shared_data / "rongelap.csv")
    gp = LatentGPRegressor(1.0 * Matern(50.0, nu=0.5), family="poisson")
    gp.fit(data[["x", "y"]], data["counts"], data["seconds"])
    assert gp.log_marginal_likelihood() == pytest.approx(-1317.989, abs=0.002)
    assert_allclose(
        [*gp.trend_coef_, *np.exp(gp.kernel_.theta)], [1.8306, 0.2964, 103.27], rtol=1e-3
    )


def test_loaloa(shared_data):
    data = pd.read_csv(shared_data / "loaloa.csv")
    gp = LatentGPRegressor(1.0 * Matern(1.0, nu=0.5), family="binomial", coords=["lon", "lat"])
    gp.fit(data.drop(columns=["ntot", "npos", "maxNDVI"]), data["npos"], data["ntot"])
    assert gp.log_marginal_likelihood() == pytest.approx(-644.555, abs=0.002)
    assert_allclose(np.exp(gp.kernel_.theta), [0.942, 0.397], rtol=2e-3)


def test_gambia(shared_data):
    data = pd.read_csv(shared_data / "gambia.csv")
    kernel = ConstantKernel() * Matern(10.0, nu=0.5) + ConstantKernel() * RBF(1e-6, "fixed")
    gp = LatentGPClassifier(kernel, coords=["x", "y"])
    gp.fit(data[["x", "y", "netuse", "phc"]], data["pos"])
    assert gp.log_marginal_likelihood() == pytest.approx(-1197.968, abs=0.002)
    assert_allclose(gp.trend_coef_, [0.06861, -0.51719, -0.44416], atol=1e-3)
    assert_allclose(np.exp(gp.kernel_.theta), [0.6421, 1 / 0.05128691, 0.1978], rtol=2e-3)


def test_missouri_is_near_the_simulated_maximum_likelihood(shared_data):
    data = pd.read_csv(shared_data / "missouri_tcdd.csv")
    gp = LatentGPRegressor(ConstantKernel() * Matern(10.0, nu=0.5))
    gp.fit(np.c_[data["x"] / 100, data["y"]], np.log(data["tcdd"]), censored=-data["censored"])
    assert np.all(
        np.abs(gp.kernel_.theta - np.log([6.85, 15.05])) < np.sqrt(gp.theta_cov_.diagonal())
    )
    assert gp.trend_coef_[0] == pytest.approx(-2.4, abs=0.5)
    assert "43% of the values are censored" in gp.summary()


@pytest.mark.slow
def test_modis_cloud(shared_data):
    data = np.load(shared_data / "modis_cloud.npz")
    cloud, test = data["cloud"], data["test_random"]
    gp = LatentGPClassifier(random_state=0).fit(np.argwhere(~test), cloud[~test])
    assert np.mean((gp.predict_proba(np.argwhere(test))[:, 1] - cloud[test]) ** 2) < 0.09
