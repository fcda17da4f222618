"""The size of the cells whose averages `krige --block` maps."""

import numpy as np

from skcovprec._runtime._terms import option
from skcovprec.geometry._grid import detect_grid
from skcovprec.io._frames import same_crs
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job
from skcovprec.mapping._places import Places


def block_sides(job: Job, data: Data, places: Places) -> dict[str, float]:
    """By the name of each coordinate, in the model's units. A block is at one time."""
    options, flag = job.options, option("block", True)
    if options.draws or options.gaps:
        other = option("draws") if options.draws else option("gaps", True)
        raise ValueError(f"{flag} maps the averages of cells, which rules out {other}.")
    job.require_own_units(flag)
    frames = places.frame, data.frame.degrees if options.lonlat else data.frame
    if (known := all(f.crs for f in frames)) and not same_crs(*(f.degrees.crs for f in frames)):
        raise ValueError(
            f"{flag} needs cells in the CRS of the data, {data.frame.name}, and they are in "
            f"{places.frame.name}. Give them as polygons in {option('at')}."
        )
    n_axes, sides = len(data.names) - bool(options.times), np.zeros(len(data.names))
    if options.cell:
        sides[[k for k in data.as_asked if k < n_axes]] = options.cell
    else:
        n_axes = min(n_axes, data.dated.count(False))
        grid = detect_grid(np.unique(places.points[:, :n_axes], axis=0)) if n_axes else None
        if grid is None or min(grid.shape[:2]) < 2:
            raise ValueError(
                f"{flag} needs cells, and the places in {options.at} are not an even grid along "
                f"the axes. Use {option('cell')}, or give polygons."
            )
        sides[:n_axes] = np.where(np.array(grid.shape) > 1, grid.spacing, 0.0)
    sides[data.dated] = 0.0
    sides[:2] *= frames[0].unit / frames[1].unit if known and data.is_map else 1.0
    if not sides.any():
        raise ValueError(f"{flag} needs a coordinate in space, and the data have only dates.")
    told = " by ".join(
        f"{side:.6g} in {name}" for name, side in zip(data.names, sides, strict=True) if side
    )
    job.say(f"Each result is that of the average over a cell of {told}.")
    return dict(zip(data.names, sides.tolist(), strict=True))
