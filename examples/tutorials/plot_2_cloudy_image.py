"""
Filling a cloudy image
======================

We hide a quarter of a real elevation model under clouds, fill the gaps, and compare with the truth.
The terrain is part of the Jacksboro Fault in Tennessee, which ships with Matplotlib.

For a file, the whole job is ``skcovprec fill cloudy.tif -o filled.tif``. The first large fit after
an install pauses to compile.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy.ndimage import gaussian_filter

from skcovprec import fill_gaps
from skcovprec.metrics import coverage_score
from skcovprec.plot import CalibrationDisplay

truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:120, :160] * 1.0
noise = gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), 3)
hidden = noise > np.quantile(noise, 0.75)
cloudy = np.where(hidden, np.nan, truth)

# %%
# Fill the gaps
# -------------
# ``fill_gaps`` takes an array with NaN in its gaps, a masked array or an xarray ``DataArray``. It
# chooses a model by hiding cells in gaps of the same shapes, and kriges from all the cells that
# are left. Those come back unchanged, with a ``std`` of zero.

mean, std = fill_gaps(cloudy)

figure, axes = plt.subplots(2, 2, figsize=(10, 6.4), layout="constrained")
heights = {"cmap": "terrain", "vmin": truth.min(), "vmax": truth.max()}
errors = {"cmap": "magma_r", "vmin": 0, "vmax": std.max()}
panels = {
    "Under clouds": (cloudy, heights),
    "Filled": (mean, heights),
    "Stated error (std)": (std, errors),
    "Actual error": (np.abs(mean - truth), errors),
}
for ax, (title, (image, style)) in zip(axes.flat, panels.items(), strict=True):
    figure.colorbar(ax.imshow(image, **style), label="m", shrink=0.8)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()

# %%
# Check the error bars
# --------------------
# The stated error grows towards the middle of each gap, and is larger in rough terrain than in
# valleys. Here we know the hidden cells, so we can count how often the intervals hold.

at_gaps = truth[hidden], mean[hidden], std[hidden]
print(f"RMSE {np.sqrt(np.mean((mean - truth)[hidden] ** 2)):.1f} m")
print(f"The 95% intervals hold {coverage_score(*at_gaps):.1%} of the hidden cells.")
CalibrationDisplay.from_predictions(*at_gaps)
plt.show()

# %%
# Next
# ----
# - ``within=`` spares land or sea, and ``max_distance=`` leaves the middle of wide gaps empty.
# - ``fill_gaps(cloudy, LocalKriging())`` follows ridges that change direction; see :doc:`/local`.
# - A raster too large for memory goes :doc:`by chunk </clusters>`.
