"""The entries of the inverse that lie on the factor's supernodes.

For one supernode, let [G₁; G₂] be its panel of the factor, R = G₁⁻¹ and W = G₂ R. Takahashi's
recurrence gives its panel of Z = A⁻¹ from the ancestors' block Z₂₂:

    Z₂ = −Z₂₂ W,    Z₁ = Rᵀ R − Wᵀ Z₂.

Differentiating the elimination and this recurrence along a matrix B gives A⁻¹ B A⁻¹.
"""

from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from skcovprec._runtime._compile import compiled, inlined
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.solvers._sparse._analysis import Layout, panel
from skcovprec.solvers._sparse._blas import L, N, T, blas, gemm
from skcovprec.solvers._sparse._factor import Factor, subtract_update
from skcovprec.solvers._sparse._ordering import MAX_WIDTH
from skcovprec.solvers._sparse._schedule import run


class SelectedInverse:
    """A⁻¹ wherever the factor of A has an entry, for twice the factorisation's arithmetic.

    Attributes
    ----------
    panels : ndarray
        Laid out as the factor's; `Analysis.locate` finds an entry.
    values : ndarray
        A⁻¹ on the analysed pattern.
    """

    def __init__(self, factor: Factor) -> None:
        self._factor, analysis = factor, factor.analysis
        self._change: list[Floats] = []  # The last derivative's panels, for the next to reuse.
        self.panels = analysis.zeros()
        self._run(analysis.schedule.downward, _invert, self.panels)
        self.values = analysis.gather(self.panels)

    def _run(self, stages: list[list[Ints]], loop: Any, *panels: Floats) -> None:
        factor, shape = self._factor, (4, self._factor.analysis.tallest * MAX_WIDTH)
        layout, idle = factor.analysis.layout, SimpleQueue[Floats]()

        def task(steps: Ints) -> None:
            try:
                scratch = idle.get_nowait()
            except Empty:
                scratch = np.empty(shape)
            loop(layout, steps, factor.panels, *panels, scratch)
            idle.put(scratch)

        run(stages, task)

    def sandwich(self, values: Floats) -> Floats:
        """A⁻¹ B A⁻¹ on the pattern, where B is symmetric and has `values` on the pattern.

        Exact, for six times the factorisation's arithmetic.
        """
        analysis = self._factor.analysis
        analysis.spare.extend(self._change)
        self._change = [change := analysis.scatter(values)]
        self._run(analysis.schedule.upward, _eliminate_change, change)
        self._run(analysis.schedule.downward, _invert_change, self.panels, change)
        return analysis.gather(change)

    def recycle(self) -> None:
        """Hand the memory on to the next factorisation. This object cannot be used again."""
        self._factor.analysis.spare.extend([self.panels, *self._change])
        del self.panels, self._change


@inlined
def _mirror(panels: Floats, offset: int, height: int, width: int) -> None:
    """Copy the lower triangle of a panel's square block to the upper."""
    for j in range(width):
        for i in range(j):
            panels[np.uint64(offset + j * height + i)] = panels[np.uint64(offset + i * height + j)]


@compiled
def _root(layout: Layout, s: int, factor: Floats, out: Floats) -> None:
    """Write R as a square at the start of `out`."""
    offset, height, width = panel(layout, s)
    for j in range(width):
        for i in range(width):
            out[j * width + i] = factor[offset + j * height + i] if i >= j else 0.0
    blas("dtrtri", (L, N, width, (out, 0), width, (np.zeros(1, np.int32), 0)))


@compiled
def _subtract_product(
    layout: Layout, s: int, symmetric: Floats, right: Floats, out: Floats, block: Floats
) -> None:
    """Take S₂₂ X₂ from panel s of `out`, where `right` is a panel [X₁; X₂].

    S₂₂ is gathered from the ancestors' panels of `symmetric`, one link's columns at a time.
    """
    offset, height, width = panel(layout, s)
    relative = layout.relative
    for link in range(layout.link_start[s], layout.link_start[s + 1]):
        _, target, start, count, places = layout.links[link]
        above, stride, _ = panel(layout, target)
        length = height - start
        for j in range(count):
            column = np.uint64(above + relative[places + j] * stride)
            for i in range(length):
                value = symmetric[column + relative[np.uint64(places + i)]]
                block[np.uint64(j * length + i)] = value
        rows, beyond = (out, offset + start, height), (right, start + count, height)
        gemm(
            N, N, length, width, count, -1.0, (block, 0, length), (right, start, height), 1.0, rows
        )
        gemm(T, N, count, width, length - count, -1.0, (block, count, length), beyond, 1.0, rows)


@compiled
def _invert(layout: Layout, nodes: Ints, factor: Floats, inverse: Floats, scratch: Floats) -> None:
    root, multiplier, block = scratch[0], scratch[1], scratch[2]
    for s in nodes:
        at, height, k = panel(layout, s)
        m, r, w = height - k, (root, 0, k), (multiplier, k, height)
        z1, z2 = (inverse, at, height), (inverse, at + k, height)
        _root(layout, s, factor, root)
        gemm(N, N, m, k, k, 1.0, (factor, at + k, height), r, 0.0, w)
        _subtract_product(layout, s, inverse, multiplier, inverse, block)
        gemm(T, N, k, k, k, 1.0, r, r, 0.0, z1)
        gemm(T, N, k, k, m, -1.0, w, z2, 1.0, z1)
        _mirror(inverse, at, height, k)


@compiled
def _eliminate_change(
    layout: Layout, steps: Ints, factor: Floats, change: Floats, scratch: Floats
) -> None:
    """Turn each panel [B₁; B₂] into [C; H], with C = R B₁ Rᵀ and H = B₂ Rᵀ − G₂ C / 2.

    Its ancestors lose G₂ Hᵀ + H G₂ᵀ.
    """
    root, update = scratch[0], scratch[1]
    for step in steps:
        if step >= 0:
            source, _, start, count, _ = layout.links[step]
            at, height, k = panel(layout, source)
            g, h, m = (factor, at + start, height), (change, at + start, height), height - start
            gemm(N, T, m, count, k, 1.0, g, h, 0.0, (update, 0, m))
            gemm(N, T, m, count, k, 1.0, h, g, 1.0, (update, 0, m))
            subtract_update(layout, step, update, change)
        else:
            at, height, k = panel(layout, ~step)
            m, r, half = height - k, (root, 0, k), (update, 0, height)
            c, h = (change, at, height), (change, at + k, height)
            _root(layout, ~step, factor, root)
            _mirror(change, at, height, k)
            gemm(N, T, height, k, k, 1.0, c, r, 0.0, half)
            for i in range(height * k):
                change[np.uint64(at + i)] = update[i]
            gemm(N, N, k, k, k, 1.0, r, half, 0.0, c)
            gemm(N, N, m, k, k, -0.5, (factor, at + k, height), c, 1.0, h)


@compiled
def _invert_change(
    layout: Layout, nodes: Ints, factor: Floats, inverse: Floats, change: Floats, scratch: Floats
) -> None:
    """Turn each panel [C; H] into that of Y = A⁻¹ B A⁻¹.

    With [U; V] = [C; G₂ C / 2 − H] R, so that V is minus the derivative of W,
    Y₂ = −Y₂₂ W − Z₂₂ V and Y₁ = Rᵀ U − Wᵀ Y₂ − Vᵀ Z₂.
    """
    root, multiplier, block, slope = scratch[0], scratch[1], scratch[2], scratch[3]
    for s in nodes:
        at, height, k = panel(layout, s)
        m, r, g = height - k, (root, 0, k), (factor, at + k, height)
        w, u, v = (multiplier, k, height), (slope, 0, height), (slope, k, height)
        y1, y2 = (change, at, height), (change, at + k, height)
        _root(layout, s, factor, root)
        gemm(N, N, m, k, k, 1.0, g, r, 0.0, w)
        gemm(N, N, m, k, k, 0.5, g, y1, -1.0, y2)
        gemm(N, N, height, k, k, 1.0, y1, r, 0.0, u)
        change[at : at + height * k] = 0.0
        _subtract_product(layout, s, change, multiplier, change, block)
        _subtract_product(layout, s, inverse, slope, change, block)
        gemm(T, N, k, k, k, 1.0, r, u, 0.0, y1)
        gemm(T, N, k, k, m, -1.0, w, y2, 1.0, y1)
        gemm(T, N, k, k, m, -1.0, v, (inverse, at + k, height), 1.0, y1)
        _mirror(change, at, height, k)
