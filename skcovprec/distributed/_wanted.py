"""Which gaps of a chunked layer are to be filled."""

from itertools import accumulate
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.rasters._scope import Scope

_LATTICE = 9  # So many lines of cells each way bound a chunk's place.


def _rim(scope: Scope, block: Any, corner: tuple[int, int]) -> Floats:
    return scope.rim_positions(np.isfinite(block), corner)


def _wanted(scope: Scope, block: Any, corner: tuple[int, int], rims: list[Floats]) -> Bools:
    return scope.wanted(np.isfinite(block), corner, np.vstack(rims) if rims else None)


def _box(scope: Scope, corner: tuple[int, int], shape: tuple[int, int]) -> Floats:
    """The lowest and the highest corner of a box that holds all the cells of a chunk."""
    assert scope.reach
    lines = (
        k + np.linspace(0, n - 1, _LATTICE).astype(int) for k, n in zip(corner, shape, strict=True)
    )
    cells = tuple(grid.ravel() for grid in np.meshgrid(*lines, indexing="ij"))
    space = scope.reach.embedded(scope.positions(cells)).reshape(_LATTICE, _LATTICE, -1)
    # On a curved grid, cells between the lines stray by less than the lines are apart.
    margin = max(np.abs(np.diff(space, axis=k)).max() for k in (0, 1))
    return np.array([space.min(axis=(0, 1)) - margin, space.max(axis=(0, 1)) + margin])


def wanted_cells(layer: Any, scope: Scope) -> Any:
    """A lazy array of bools. A chunk looks at the rims of the data in those within reach of it."""
    dask, da, blocks = optional("dask"), optional("dask.array"), layer.to_delayed()
    starts = [list(accumulate(sizes, initial=0)) for sizes in layer.chunks]
    indices = list(np.ndindex(blocks.shape))
    corners = [(starts[0][i], starts[1][j]) for i, j in indices]
    shapes = [(layer.chunks[0][i], layer.chunks[1][j]) for i, j in indices]
    shared = dask.delayed(scope, traverse=False)
    near: list[list[Any]] = [[] for _ in indices]
    if scope.reach:
        rim = dask.delayed(_rim)
        rims = [rim(shared, blocks[at], c) for at, c in zip(indices, corners, strict=True)]
        boxes = np.array([_box(scope, *chunk) for chunk in zip(corners, shapes, strict=True)])
        for k, (low, high) in enumerate(boxes):
            apart = np.maximum(boxes[:, 0] - high, low - boxes[:, 1]).clip(min=0)
            far = np.linalg.norm(apart, axis=1) > scope.reach.radius
            near[k] = [rims[other] for other in np.flatnonzero(~far)]
    parts: list[list[Any]] = [[] for _ in range(blocks.shape[0])]
    for at, corner, shape, around in zip(indices, corners, shapes, near, strict=True):
        task = dask.delayed(_wanted)(shared, blocks[at], corner, around)
        parts[at[0]].append(da.from_delayed(task, shape, bool))
    return da.block(parts)
