"""
Covariates in a pipeline
========================

A pollutant falls off with the square root of the distance to a river, and varies around that. A
pipeline transforms the covariate and passes the coordinates through.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcovprec import DifferenceFilterGP, simulate
from skcovprec.kernels import Matern
from skcovprec.model_selection import BlockKFold, neg_crps_scorer
from skcovprec.plot import MapDisplay


def places(points):
    x, y = points.T
    return pd.DataFrame({"x": x, "y": y, "river": np.abs(y - 2000 - 600 * np.sin(x / 700))})


samples = places(np.random.default_rng(0).uniform(0, 4000, (250, 2)))
local = simulate(0.15 * Matern(300.0) + WhiteKernel(0.02), samples[["x", "y"]], random_state=0)
pollutant = 7 - 0.05 * np.sqrt(samples["river"]) + local[:, 0]

columns = make_column_transformer(
    (FunctionTransformer(np.sqrt), ["river"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
model = make_pipeline(columns, DifferenceFilterGP(coords=["x", "y"], reml=True))

folds = BlockKFold(coords=["x", "y"], random_state=0)
scores = cross_val_score(model, samples, pollutant, cv=folds, scoring=neg_crps_scorer)
print(f"CRPS in held-out blocks: {-scores.mean():.3f}\n")
print(model.fit(samples, pollutant)[-1].summary())

cells = places(50.0 * np.argwhere(np.ones((81, 81))))
MapDisplay.from_predictions(*model.predict(cells, return_std=True), cells[["x", "y"]])
plt.show()
