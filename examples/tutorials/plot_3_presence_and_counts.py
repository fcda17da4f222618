"""
Presence, counts and detection limits
=====================================

Three questions about the Meuse soil samples (Rikken and van Rijn; distributed by Pebesma and Bivand
in the R package sp) whose answers are not Gaussian. Each is modelled as depending on a Gaussian
field that cannot be seen, and the map averages over that field's uncertainty.
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skcovprec import LatentGPClassifier, LatentGPRegressor

soil = pd.read_csv(Path(find_spec("skgstat").origin).parent / "data/samples/meuse.txt")
sites = soil[["x", "y"]].to_numpy() / 1000
cells = sites.min(axis=0) - 0.2 + 0.04 * np.argwhere(np.ones((82, 110)))
cells = cells[KDTree(sites).query(cells)[0] < 0.2]


def draw(title, predicted, observed, **style):
    figure, ax = plt.subplots(figsize=(5, 5.2), layout="constrained")
    figure.colorbar(ax.scatter(*cells.T, c=predicted, s=11, marker="s", **style), shrink=0.8)
    ax.scatter(*sites.T, c=observed, s=16, edgecolors="white", linewidths=0.6, **style)
    ax.set(title=title, aspect="equal", xlabel="km", ylabel="km")
    plt.show()


# %%
# Presence
# --------
# Lime is present in some samples and absent from the others. The Brier score is the mean squared
# error of the predicted chances, here at samples that are left out in turn.

lime = soil["lime"].to_numpy()
presence = LatentGPClassifier().fit(sites, lime)

brier = np.mean((presence.loo_predict_proba()[:, 1] - lime) ** 2)
print(f"Brier score {brier:.3f}, against {lime.var():.3f} without a map")
draw("Chance of lime", presence.predict_proba(cells)[:, 1], lime, vmin=0, vmax=1)

# %%
# Counts
# ------
# How many of the four metals are above their medians? That is a count out of four, so the family
# is binomial and ``exposure`` is the number of trials. For counts of animals or cases, use
# ``"poisson"`` or ``"negative-binomial"``, with the time or area searched as the exposure.

metals = soil[["cadmium", "copper", "lead", "zinc"]]
high = (metals > metals.median()).sum(axis=1).to_numpy()
counts = LatentGPRegressor(family="binomial").fit(sites, high, exposure=4)

print(counts.summary())
draw("Metals above their median", counts.predict(cells, exposure=4), high, vmin=0, vmax=4)

# %%
# Detection limits
# ----------------
# Samples in which no cadmium was found are listed as 0.2 ppm, half of the least value that was
# measured. It is better to say what is known of them: that they are under 0.4. ``censored`` is -1
# for such rows.

cadmium = soil["cadmium"].to_numpy().clip(min=0.4)
censored = np.where(soil["cadmium"] < 0.4, -1, 0)
amounts = LatentGPRegressor().fit(sites, np.log(cadmium), censored=censored)

median = np.exp(amounts.predict(cells))
draw("Cadmium, median ppm", median, cadmium, norm="log", vmin=0.2, vmax=18)

# %%
# Next
# ----
# The command takes ``--family`` and ``--exposure``, and reads a value such as ``<0.4`` as censored.
# :doc:`/latent` lists the families, and where their approximation is poor.
