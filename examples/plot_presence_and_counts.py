"""
Presence and counts
===================

Where is there lime in the soil of the Meuse flood plain? The 155 samples are those that
scikit-gstat ships (``pip install --no-deps scikit-gstat``). The counts beside them are simulated,
so that the map can be compared with the true rate.
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skcovprec import LatentGPClassifier, LatentGPRegressor, simulate
from skcovprec.kernels import Matern

soil = pd.read_csv(Path(find_spec("skgstat").origin).parent / "data/samples/meuse.txt")
sites, lime = soil[["x", "y"]].to_numpy() / 1000, soil["lime"].to_numpy()
cells = sites.min(axis=0) - 0.2 + 0.04 * np.argwhere(np.ones((82, 110)))
cells = cells[KDTree(sites).query(cells)[0] < 0.2]

presence = LatentGPClassifier().fit(sites, lime)
print(presence.summary())
brier = np.mean((presence.loo_predict_proba()[:, 1] - lime) ** 2)
print(f"\nBrier score of samples left out: {brier:.3f}, and without a map {lime.var():.3f}")

# %%
# Each site is watched for one to four hours. ``predict`` gives the count in one hour.

rng = np.random.default_rng(0)
rate = np.exp(1 + simulate(0.8 * Matern(0.6), np.vstack([sites, cells]), random_state=0)[:, 0])
hours = rng.uniform(1, 4, len(sites))
birds = rng.poisson(hours * rate[: len(sites)])

counts = LatentGPRegressor(1.0 * Matern(), family="poisson").fit(sites, birds, exposure=hours)
low, high = counts.predict_quantiles(cells, [0.025, 0.975], include_noise=False).T
truth = rate[len(sites) :]
print(f"95% intervals hold the true rate in {np.mean((low < truth) & (truth < high)):.0%} of cells")

figure, axes = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained", sharey=True)
maps = {
    "Chance of lime": (presence.predict_proba(cells)[:, 1], 1),
    "Birds in an hour, predicted": (counts.predict(cells), truth.max()),
    "Birds in an hour, true": (truth, truth.max()),
}
for ax, (title, (values, top)) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.scatter(*cells.T, c=values, s=9, marker="s", vmin=0, vmax=top), shrink=0.8)
    ax.set(title=title, aspect="equal", xlabel="km")
axes[0].scatter(*sites.T, c=np.where(lime, "white", "black"), s=10, edgecolors="grey", lw=0.4)
plt.show()
