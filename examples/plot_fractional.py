"""
A field of fractional smoothness
================================

A Matérn field is Markov only at special values of ν. ``TaylorMaternGMRF`` finds a sparse
precision matrix for any ν, and states how far its covariance is from the kernel's.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import TaylorMaternGMRF, simulate
from skcovprec.kernels import Matern

cells = np.argwhere(np.ones((50, 50)))
field = simulate(Matern(6.0, nu=0.8), cells, random_state=0)[:, 0]
rng = np.random.default_rng(0)
seen = rng.random(len(cells)) < 0.4
y = field[seen] + rng.normal(0, 0.2, seen.sum())

kernel = 1.0 * Matern(nu=0.8) + WhiteKernel()
gp = TaylorMaternGMRF(kernel, approximation="rational").fit(cells[seen], y)
print(gp.summary())

pictures = {
    "the field, ν = 0.8": field,
    "kriged from 40% of the cells": gp.predict(cells),
    "a conditional draw": gp.sample_y(cells)[:, 0],
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
for ax, (title, values) in zip(axes, pictures.items(), strict=True):
    ax.imshow(values.reshape(50, 50).T, origin="lower", vmin=field.min(), vmax=field.max())
    ax.set_title(title)
plt.show()
