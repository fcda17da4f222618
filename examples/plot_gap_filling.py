"""
Filling gaps in a raster
========================

Clouds hide a quarter of an elevation model. ``fill_gaps`` chooses a model, fills the gaps, and
says how far each cell can be trusted.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy.ndimage import gaussian_filter

from skcovprec import fill_gaps
from skcovprec.metrics import coverage_score
from skcovprec.plot import MapDisplay

# Part of the Jacksboro Fault in Tennessee, which ships with matplotlib.
elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:70, :90] * 1.0
clouds = gaussian_filter(np.random.default_rng(0).standard_normal(elevation.shape), 3)
hidden = clouds > np.quantile(clouds, 0.75)

mean, std = fill_gaps(np.where(hidden, np.nan, elevation))

covered = coverage_score(elevation[hidden], mean[hidden], std[hidden])
print(f"The 95% intervals hold {covered:.0%} of the hidden cells.")
MapDisplay.from_predictions(mean, std)
plt.show()
