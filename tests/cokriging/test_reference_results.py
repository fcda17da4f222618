"""Published results for several variables."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skcovprec import Cokriging

DATA = Path(os.environ.get("SKCOVPREC_DATA", "absent"))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (DATA / "jura_all.csv").exists(), reason="SKCOVPREC_DATA is not set"),
]


def test_cadmium_in_the_jura_from_nickel_and_zinc():
    soil = pd.read_csv(DATA / "jura_all.csv")
    X, logs, test = soil[["x", "y"]], np.log(soil[["Cd", "Ni", "Zn"]]), soil["split"] == "test"
    logs.loc[test, "Cd"] = np.nan
    median = np.exp(Cokriging().fit(X, logs).predict(X[test])[:, 0])
    assert np.abs(median - soil["Cd"][test]).mean() <= 0.415


def test_the_weather_is_nearly_as_likely_as_under_a_bivariate_matern():
    weather = pd.read_csv(DATA / "pnw_weather.csv")
    stored = pd.read_csv(DATA / "reference/multivariate_matern_fits.csv", index_col=[0, 1])
    gp = Cokriging().fit(weather[["x", "y", "z"]], weather[["pressure", "temperature"]])
    assert gp.log_marginal_likelihood() > stored["loglik"]["pnw_weather", "parsimonious"] - 2
