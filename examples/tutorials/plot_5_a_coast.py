"""
A lagoon behind a spit
======================

Salinity is sampled on both sides of a long spit. The lagoon behind it is brackish, and mixes with
the sea only at the inlet. Kriging by straight-line distance does not know that. The data here are
simulated, so that each map can be compared with the truth.

From the command line, with the shore in a GIS file:

.. code-block:: sh

   skcovprec krige water.csv --coords x,y --value salinity --cell 50 \\
       --barriers sea.gpkg --within sea.gpkg -o salinity.tif
"""

import matplotlib.pyplot as plt
import numpy as np

from skcovprec import AutoKriging

spit = np.array([[5.0, 0.0], [5.0, 7.5]])


def salinity(places):
    """It falls with the way through the inlet, which is at the spit's northern end."""
    way = np.linalg.norm(places - spit[1], axis=1)
    inland = np.arctan2(5 - places[:, 0], places[:, 1] - 7.5).clip(min=0.0) / np.pi
    return 34 - 2.5 * way * inland + 0.5 * np.sin(places[:, 0])


rng = np.random.default_rng(0)
sites = 10 * rng.random((90, 2))
measured = salinity(sites) + rng.normal(0, 0.3, len(sites))

# %%
# Fit with the barrier and without
# --------------------------------
# A barrier is a list of vertices, or any shapely line or polygon.
# The summary says whether it helps.

plain = AutoKriging().fit(sites, measured)
cut = AutoKriging(barriers=spit).fit(sites, measured)
print(cut.summary().partition("Barriers:")[2].split("\n\n")[0])

# %%
# Compare the maps
# ----------------
# Without the barrier, brackish water leaks into the sea along the whole spit.

axis = np.arange(0.05, 10, 0.1)
cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
truth = salinity(cells)
maps = {"Truth": truth, "Straight lines": plain.predict(cells), "Barrier": cut.predict(cells)}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained", sharey=True)
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    image = ax.pcolormesh(axis, axis, values.reshape(100, 100), vmin=15, vmax=35)
    ax.plot(*spit.T, color="white", linewidth=2)
    ax.scatter(*sites.T, s=4, color="black")
    error = np.sqrt(np.mean((values - truth) ** 2))
    ax.set(title=f"{title}, RMSE {error:.2f}" if error else title, aspect="equal", xlabel="km")
figure.colorbar(image, ax=axes, label="salinity")
plt.show()

# %%
# :doc:`/barriers` describes the model and its limits.
