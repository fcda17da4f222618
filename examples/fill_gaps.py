"""Hide cloud-shaped parts of a real elevation model, and fill them in with error bars.

Usage: python examples/fill_gaps.py [PICTURE]
"""

import sys
import time
from pathlib import Path

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from skcovprec import DifferenceFilterGP
from skcovprec.metrics import coverage_score, crps_score, interval_score

picture = Path(sys.argv[1] if len(sys.argv) > 1 else "fill_gaps.png")

# The Jacksboro Fault in Tennessee, at 3 arc-seconds. It ships with matplotlib.
dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
elevation = dem["elevation"].astype(float)
rows, columns = np.indices(elevation.shape)
km_per_degree = 111.2
east = columns * dem["dx"] * km_per_degree * np.cos(np.radians(dem["ymin"]))
north = rows[::-1] * dem["dy"] * km_per_degree
X = np.stack([east, north], axis=-1)

noise = np.random.default_rng(0).standard_normal(elevation.shape)
clouds = sum(size * gaussian_filter(noise, size) for size in (2, 6, 16))
hidden = clouds > np.quantile(clouds, 0.75)

print(f"Fitting {np.sum(~hidden):,} cells to fill {np.sum(hidden):,}.")
print("The first run after an install also compiles, which takes about 20 seconds.")
start = time.perf_counter()
gp = DifferenceFilterGP(random_state=0).fit(X[~hidden], elevation[~hidden])
mean, std = gp.predict(X[hidden], return_std=True)
seconds = time.perf_counter() - start

truth = elevation[hidden]
print(f"\n{gp.summary()}\n")
print(f"fit and predict  {seconds:.1f} s")
print(f"RMSE             {np.sqrt(np.mean((truth - mean) ** 2)):.1f} m")
print(f"CRPS             {crps_score(truth, mean, std):.1f} m")
print(f"interval score   {interval_score(truth, mean, std):.1f} m")
print(f"95% coverage     {coverage_score(truth, mean, std):.3f}")


def in_gaps(values, elsewhere):
    image = np.array(np.broadcast_to(elsewhere, elevation.shape))
    image[hidden] = values
    return image


heights = {"cmap": "cividis", "vmin": elevation.min(), "vmax": elevation.max()}
errors = {"cmap": "magma_r", "vmin": 0, "vmax": 1.96 * std.max()}
panels = [
    ("Data", in_gaps(np.nan, elevation), heights),
    ("Filled", in_gaps(mean, elevation), heights),
    ("Error bar (95%)", in_gaps(1.96 * std, np.nan), errors),
    ("True error", in_gaps(np.abs(truth - mean), np.nan), errors),
]
figure = Figure(figsize=(9, 8), layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey=True)
for ax, (title, image, style) in zip(axes.flat, panels, strict=True):
    ax.imshow(image, extent=(0, east.max(), 0, north.max()), interpolation="nearest", **style)
    ax.set(title=title, xlabel="east (km)", ylabel="north (km)")
    ax.label_outer()
for row, label in zip(axes, ["elevation (m)", "absolute error (m)"], strict=True):
    figure.colorbar(row[1].images[0], ax=row, label=label)
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture, dpi=100)
print(f"\nWrote {picture}")
