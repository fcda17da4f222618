"""
Accuracy against time on real terrain
=====================================

Three of the four estimators approximate, and one parameter of each says how much: ``taper_range``,
``tau`` and ``order``. One ``GridSearchCV`` over a ``Pipeline`` tunes them all, beside the exact
model. The data are the heights near Jacksboro, Tennessee, that come with Matplotlib.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF
from skcovprec.model_selection import BlockKFold, neg_crps_scorer

heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][100:244:3, 100:244:3]
X, y = np.argwhere(np.isfinite(heights)), heights.ravel().astype(float)


def to_km(cells):
    """Nine seconds of arc, to the south and to the east."""
    return cells * [0.278, 0.223]


# %%
# The last step of the pipeline is itself a parameter, so one search covers the four estimators.
# A poor setting warns that predictions suffer. Here the scores show that anyway.

grids = [
    {"gp": [DifferenceFilterGP(random_state=0)]},
    {"gp": [TaperedMLE(kriging="tapered")], "gp__taper_range": [2.0, 3.0, 4.0]},
    {"gp": [CirculantEmbeddingGP(random_state=0)], "gp__tau": [1.0, 1.25, 2.0]},
    {"gp": [TaylorMaternGMRF(approximation="fitted")], "gp__order": [2, 3, 5]},
]
pipeline = Pipeline([("km", FunctionTransformer(to_km)), ("gp", DifferenceFilterGP())])
folds = BlockKFold(2, block_size=3, random_state=0)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Predictions suffer")
    pipeline.fit(X, y)  # This loads the compiled loops, which the first time would include.
    search = GridSearchCV(pipeline, grids, cv=folds, scoring=neg_crps_scorer, refit=False).fit(X, y)
print(search.best_params_)

# %%
# Lower and further left is better.

results = search.cv_results_
seconds, crps = results["mean_fit_time"] + results["mean_score_time"], -results["mean_test_score"]
names = np.array([type(settings["gp"]).__name__ for settings in results["params"]])
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name in dict.fromkeys(names):
    ax.plot(seconds[names == name], crps[names == name], "o-", label=name)
for settings, place in zip(results["params"], zip(seconds, crps, strict=True), strict=True):
    label = "".join(f"{key[4:]}={value}" for key, value in settings.items() if key != "gp")
    ax.annotate(label, place, xytext=(4, 4), textcoords="offset points", fontsize=8, rotation=30)
ax.set(xlim=(0, None), xlabel="seconds to fit and predict", ylabel="CRPS in held-out blocks, m")
ax.margins(y=0.25)
ax.legend()
plt.show()
