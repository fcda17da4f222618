"""
From soil samples to a map
==========================

Zinc was measured in the topsoil at 155 places on the flood plain of the Meuse (Rikken and van Rijn;
distributed by Pebesma and Bivand in the R package sp). We want a map of it, its error, and the
chance that the soil has over 500 ppm.

From the command line, a first look and then the map with its report are:

.. code-block:: sh

   skcovprec explore meuse.txt --coords x,y --value zinc -o look.png
   skcovprec krige meuse.txt --coords x,y --value zinc --cell 40 --max-distance 200 \\
       --above 500 --crs EPSG:28992 -o zinc.tif --report zinc.html

Here is the same job in Python, a step at a time.
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skcovprec import AutoKriging, suggest_sites
from skcovprec.plot import CalibrationDisplay, MapDisplay, VariogramDisplay

soil = pd.read_csv(Path(find_spec("skgstat").origin).parent / "data/samples/meuse.txt")
sites, zinc = soil[["x", "y"]], soil["zinc"]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
figure.colorbar(left.scatter(sites["x"], sites["y"], c=zinc, norm="log", s=18), label="ppm")
left.set(title="Zinc", aspect="equal", xticks=[179_000, 181_000])
right.hist(zinc, bins=25)
right.set(xlabel="ppm", ylabel="samples")
plt.show()

# %%
# Fit a model
# -----------
# The values are skewed, so we krige their logarithms. Every prediction still comes back in ppm.
# ``AutoKriging`` tries several variogram models, and keeps the most probable of those that predict
# held-out samples best. Coordinates need no scaling.

gp = AutoKriging(warp="log").fit(sites, zinc)

# %%
# Look at the variogram
# ---------------------
# The points are the sample variogram, and the lines are the model's. Zinc varies more slowly along
# the river, at about 60° from east, than across it. The model is fitted by likelihood, not to these
# points, so it follows the short lags most closely. Those are the lags that kriging uses.

VariogramDisplay.from_estimator(gp, sites, zinc, directions=[60, 150])
plt.show()

# %%
# Read the summary
# ----------------

print(gp.summary())

# %%
# From the top:
#
# Sill, range and nugget
#     The variogram, here of log zinc. The range is the practical one. Where it exceeds the size of
#     the area, the variogram is still rising at the longest lag.
# Validation
#     The errors at samples that were left out, in ppm. The 95% intervals should hold about 95% of
#     them. The second line is for samples as far from the others as the map's cells are.
# The race
#     Each model that was tried. *Behind* is how much worse its :term:`CRPS` is than the best, and
#     *s.e.* how much of that may be chance. *Misfit* compares its variogram with the data's at
#     long lags.
# Parameters
#     The chosen kernel's, under scikit-learn's names, with 95% intervals. A ``length_scale`` is a
#     third to a half of the practical range.
# Microergodic parameter
#     Sill and range are poorly known from one small area, but this combination of them is well
#     determined, and the map depends on little else.
# Cautions and approximations
#     Whatever you should know before you publish the figures.
#
# Krige
# -----
# We predict on cells of 40 m within 200 m of a sample. The error is largest where there is most
# zinc, as it should be for skewed values. On the river's side the map extrapolates a steep rise,
# and its error says so.

x, y = np.meshgrid(np.arange(178_400, 181_600, 40), np.arange(329_500, 333_800, 40))
cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
cells = cells[KDTree(sites).query(cells)[0] < 200]

mean, std = gp.predict(cells, return_std=True)
display = MapDisplay.from_predictions(mean, std, cells)
for ax in display.ax_:
    ax.set_xticks([179_000, 181_000])
plt.show()

# %%
# Judge a threshold, and check the error bars
# -------------------------------------------
# On the right, each sample is predicted from all the others. A curve on the diagonal means that
# the intervals hold as often as they claim.

chance = gp.predict_exceedance(cells, 500)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
figure.colorbar(left.scatter(cells["x"], cells["y"], c=chance, s=6, marker="s", cmap="magma_r"))
left.set(title="Chance of over 500 ppm", aspect="equal", xticks=[179_000, 181_000])
CalibrationDisplay.from_predictions(zinc, *gp.loo_predict(), ax=right)
plt.show()

# %%
# How much land is over the limit?
# --------------------------------
# Split the area into a northern and a southern parcel. Every fourth cell is enough, and stands
# for 0.64 hectares. A parcel's mean is known far better than any point in it.

some = cells[::4]
parcel = np.where(some["y"] > 331_500, "north", "south")
zones = pd.DataFrame(gp.predict_zones(some, parcel, weights=0.64, above=[500]))
shown = ["zone", "weight", "mean", "std", *zones.filter(like="weight_above")]
print(zones[shown].round().to_string(index=False))

# %%
# Where to sample next
# --------------------
# These five places would do most to settle where the limit is exceeded.

print(some.iloc[suggest_sites(gp, some, 5, above=500)])

# %%
# Covariates such as the distance to the river go in further columns of ``X``, with
# ``coords=["x", "y"]``. To state the variogram model yourself, see :doc:`/kernels`.
