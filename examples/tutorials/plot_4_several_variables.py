"""
Several variables
=================

Four metals were measured in the topsoil at 155 places on the flood plain of the Meuse (Rikken and
van Rijn; distributed by Pebesma and Bivand in the R package sp). Suppose that lead were dear to
analyse, and known in only one sample in four. Zinc and copper came down the same river, so they
can tell us where the lead is. That is cokriging.

From the command line, with empty cells where lead was not measured, that is:

.. code-block:: sh

   skcovprec krige meuse.txt --coords x,y --value lead,zinc,copper --log --cell 40 \\
       --max-distance 200 --crs EPSG:28992 -o metals.tif --plot metals.png

Here is the same job in Python. We hide three quarters of the lead, to check the result with it.
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import Cokriging, DifferenceFilterGP
from skcovprec.plot import CrossVariogramDisplay, MapDisplay

soil = pd.read_csv(Path(find_spec("skgstat").origin).parent / "data/samples/meuse.txt")
sites, metals = soil[["x", "y"]], soil[["lead", "zinc", "copper"]].astype(float)
hidden = np.arange(len(soil)) % 4 > 0
metals.loc[hidden, "lead"] = np.nan

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.scatter(*sites[hidden].T.to_numpy(), s=10, color="silver", label="zinc and copper")
left.scatter(*sites[~hidden].T.to_numpy(), s=18, label="lead too")
left.set(title="Samples", aspect="equal", xticks=[179_000, 181_000])
left.legend(loc="upper left", fontsize="small")
right.scatter(metals["zinc"], metals["lead"], s=18)
right.set(xlabel="zinc, ppm", ylabel="lead, ppm")
plt.show()

# %%
# Fit a model
# -----------
# ``y`` has a column for each variable, with NaN where it was not measured. The variables need no
# scaling. They are skewed, so we model their logarithms, and predictions still come back in ppm.

gp = Cokriging(warp="log").fit(sites, metals)

# %%
# Look at the variograms
# ----------------------
# Each metal's variogram is on the diagonal. Below it are the cross-variograms, which show how two
# metals change together over a distance. One that stayed near zero would mean that the pair tell
# nothing of each other. The lines are the model's. It is fitted by likelihood, and follows the
# short lags most closely.

CrossVariogramDisplay.from_estimator(gp)
plt.show()

# %%
# Read the summary
# ----------------

print(gp.summary())

# %%
# It starts with each variable's sill, range, nugget and validation. Then comes a table for each
# structure, and one for the nugget. A table has each variable's variance at that scale, its share
# of the variable's sill, and the correlations at that scale. The nuggets are correlated too: a
# sample that has more zinc than its neighbours suggest has more lead as well.
#
# Check it against the hidden lead
# --------------------------------
# At the place of a sample that lacks a variable, the prediction is for that very sample, and uses
# its other values. We compare it with kriging from the lead alone, with the same variogram.

truth = soil["lead"][hidden]
*sills, nugget = gp.coregionalization_[:, 0, 0]
kernel = sum((a * b for a, b in zip(gp.kernel_, sills, strict=True)), WhiteKernel(nugget))
alone = DifferenceFilterGP(kernel, optimizer=None, warp="log")
alone.fit(sites[~hidden], soil["lead"][~hidden])
predictions = {
    "Kriging": alone.predict(sites[hidden]),
    "Cokriging": gp.predict(sites[hidden])[:, 0],
}

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharex=True, sharey=True)
for ax, (name, lead) in zip(axes, predictions.items(), strict=True):
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.5)
    ax.scatter(truth, lead, s=14)
    ax.set(title=f"{name}: mean error {np.abs(lead - truth).mean():.0f} ppm", xlabel="hidden lead")
axes[0].set_ylabel("predicted lead")
plt.show()

low, high = gp.predict_quantiles(sites[hidden], [0.025, 0.975])[:, 0].T
print(f"The 95% intervals hold {truth.between(low, high).mean():.0%} of the hidden values.")

# %%
# Map it
# ------
# Between the samples no metal is known, so the gain is smaller than at them. The map of lead still
# has the detail of 155 samples, and not of 39.

x, y = np.meshgrid(np.arange(178_400, 181_600, 40), np.arange(329_500, 333_800, 40))
cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
cells = cells[KDTree(sites).query(cells)[0] < 200]

display = MapDisplay.from_estimator(gp, cells, variable="lead", name="lead, ppm")
for ax in display.ax_:
    ax.set_xticks([179_000, 181_000])
plt.show()

# %%
# Ask about two metals at once
# ----------------------------
# Draws are joint over places and variables. They answer what the separate maps cannot, such as the
# chance that both lead and zinc are over a limit. The product of the two chances would be too low.

draws = gp.sample_y(cells, 200)
both = np.mean((draws[:, 0] > 200) & (draws[:, 1] > 500), axis=1)

figure, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
figure.colorbar(ax.scatter(cells["x"], cells["y"], c=both, s=6, marker="s", cmap="magma_r"))
ax.set(title="Lead over 200 and zinc over 500 ppm", aspect="equal", xticks=[179_000, 181_000])
plt.show()

# %%
# Next
# ----
# :doc:`/cokriging` shows how to state the structures yourself, and what to do with variables that
# were measured at different places.
