"""
Searching over taper range and τ
================================

``TaperedMLE`` and ``CirculantEmbeddingGP`` each approximate, and one parameter says how much.
``GridSearchCV`` shows what a taper range or an expansion factor τ costs in CRPS.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import GridSearchCV

from skcovprec import CirculantEmbeddingGP, TaperedMLE, simulate
from skcovprec.kernels import Matern
from skcovprec.model_selection import BlockKFold, neg_crps_scorer

kernel = 1.0 * Matern(5.0, nu=0.5) + WhiteKernel(0.1)
X = np.argwhere(np.random.default_rng(0).random((24, 24)) < 0.7)
y = simulate(kernel, X, random_state=0)[:, 0]

searches = {
    "taper_range": (TaperedMLE(kernel, kriging="tapered"), [3, 6, 12, 24]),
    "tau": (CirculantEmbeddingGP(kernel, random_state=0), [1.25, 1.5, 2.0]),
}
folds = BlockKFold(3, block_size=4, random_state=0)
figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for ax, (name, (estimator, values)) in zip(axes, searches.items(), strict=True):
    search = GridSearchCV(estimator, {name: values}, cv=folds, scoring=neg_crps_scorer).fit(X, y)
    print(search.best_params_)
    ax.plot(values, -search.cv_results_["mean_test_score"], "o-")
    ax.set(title=type(estimator).__name__, xlabel=name)
axes[0].set_ylabel("CRPS in held-out blocks")
plt.show()
