"""Hide cloud-shaped parts of a real elevation model, and fill them with the `skcovprec` command.

Usage: python examples/fill_gaps.py [PICTURE]

The rasters are written beside the picture.
"""

import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cbook
from scipy.ndimage import gaussian_filter

from skcovprec.io import read_raster, write_raster
from skcovprec.metrics import coverage_score, crps_score

picture = Path(sys.argv[1] if len(sys.argv) > 1 else "fill_gaps.png")
picture.parent.mkdir(parents=True, exist_ok=True)
clouded, filled = (picture.with_name(f"{picture.stem}_{x}.tif") for x in ("clouded", "filled"))

# Part of the Jacksboro Fault in Tennessee, at 3 arc-seconds. It ships with matplotlib.
dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
elevation = dem["elevation"][:180, :240].astype(np.float32)
north = max(dem["ymin"], dem["ymax"])
lat = north - dem["dy"] * (np.arange(elevation.shape[0]) + 0.5)
lon = dem["xmin"] + dem["dx"] * (np.arange(elevation.shape[1]) + 0.5)

noise = np.random.default_rng(0).standard_normal(elevation.shape)
clouds = sum(size * gaussian_filter(noise, size) for size in (2, 6, 16))
hidden = clouds > np.quantile(clouds, 0.75)
raster = xr.DataArray(elevation, {"lat": lat, "lon": lon}, name="elevation (m)")
write_raster(raster.where(~hidden), clouded)

command = ["skcovprec", "fill", str(clouded), "-o", str(filled), "--plot", str(picture)]
print("The first run after an install also compiles, which takes up to a minute.\n")
print(f"$ {shlex.join(command)}", flush=True)
start = time.perf_counter()
if status := subprocess.call([sys.executable, "-m", *command]):
    sys.exit(status)
seconds = time.perf_counter() - start

truth = elevation[hidden]
mean, std = (read_raster(filled, band).to_numpy()[hidden] for band in ("mean", "std"))
print(f"\nThe command took {seconds:.0f} s. Against the hidden cells, which it never saw:")
print(f"RMSE          {np.sqrt(np.mean((truth - mean) ** 2)):.1f} m")
print(f"CRPS          {crps_score(truth, mean, std):.1f} m")
print(f"95% coverage  {coverage_score(truth, mean, std):.3f}")
