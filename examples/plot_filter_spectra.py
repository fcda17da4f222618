"""
What a filter does to a spectrum
================================

The eigenvalues of a covariance matrix span many orders of magnitude. Those of the filtered
matrix are nearly flat, so conjugate gradients need few iterations.
"""

import matplotlib.pyplot as plt
import numpy as np

from skcovprec.filters import difference_filter, laplacian_filter, mesh_filter
from skcovprec.kernels import Matern
from skcovprec.plot import SpectrumDisplay

rng = np.random.default_rng(0)
line = np.sort(rng.random((400, 1)), axis=0)
grid = np.argwhere(np.ones((24, 24))) / 23
scattered = grid + rng.uniform(-0.01, 0.01, grid.shape)
cases = {
    "differences on a line": (difference_filter(line), Matern(1.0, nu=0.5)),
    "Laplacian on a grid": (laplacian_filter(grid), Matern(0.5, nu=1.0)),
    "Laplacian on a mesh": (mesh_filter(scattered), Matern(0.5, nu=1.0)),
}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, (title, (F, kernel)) in zip(axes, cases.items(), strict=True):
    SpectrumDisplay.from_filter(F.rescaled(kernel), kernel, ax=ax)
    ax.set_title(title)
plt.show()
