"""The entries of the inverse that lie on the factor's supernodes.

For one supernode, let [G₁; G₂] be its panel of the factor, D = G₁ G₁ᵀ its pivot block and
W = G₂ G₁⁻¹. Takahashi's recurrence gives its panel of Z = A⁻¹ from the ancestors' block Z₂₂:

    Z₂ = −Z₂₂ W,    Z₁ = D⁻¹ − Wᵀ Z₂.

Differentiating the elimination and this recurrence along a matrix B gives A⁻¹ B A⁻¹.
"""

import numpy as np

from skcovprec._compile import compiled, inlined
from skcovprec._typing import Floats, Ints
from skcovprec.solvers._sparse._analysis import Layout, panel
from skcovprec.solvers._sparse._blas import L, N, T, blas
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
        self._analysis = analysis = factor.analysis
        self._size = analysis.tallest * MAX_WIDTH
        self._multipliers = np.empty_like(factor.panels)  # panels [D⁻¹; W]
        self.panels = np.empty_like(factor.panels)

        def task(nodes: Ints) -> None:
            arrays = factor.panels, self._multipliers, self.panels, np.empty(self._size)
            _invert(analysis.layout, nodes, *arrays)

        run(analysis.schedule.downward, task)
        self.values = analysis.gather(self.panels)

    def sandwich(self, values: Floats) -> Floats:
        """A⁻¹ B A⁻¹ on the pattern, where B is symmetric and has `values` on the pattern.

        Exact, for six times the factorisation's arithmetic.
        """
        analysis, size = self._analysis, self._size
        change = analysis.scatter(values)

        def up(steps: Ints) -> None:
            _eliminate_change(analysis.layout, steps, self._multipliers, change, np.empty(size))

        def down(nodes: Ints) -> None:
            scratch = np.empty(size), np.empty(size), np.empty(size)
            _invert_change(analysis.layout, nodes, self._multipliers, self.panels, change, *scratch)

        run(analysis.schedule.upward, up)
        run(analysis.schedule.downward, down)
        return analysis.gather(change)


@inlined
def _mirror(panels: Floats, offset: int, height: int, width: int) -> None:
    """Copy the lower triangle of a panel's square block to the upper."""
    for j in range(width):
        for i in range(j):
            panels[np.uint64(offset + j * height + i)] = panels[np.uint64(offset + i * height + j)]


@inlined
def _copy(source: Floats, start: int, target: Floats, at: int, size: int) -> None:
    for i in range(size):
        target[np.uint64(at + i)] = source[np.uint64(start + i)]


@compiled
def _subtract_product(
    layout: Layout, s: int, symmetric: Floats, right: Floats, at: int, out: Floats, block: Floats
) -> None:
    """Take S₂₂ R₂ from panel s of `out`, where R is the panel at `right[at]`.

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
        rows = (out, offset + start)
        blas("dgemm", (N, N, length, width, count, -1.0, (block, 0), length,
                       (right, at + start), height, 1.0, rows, height))  # fmt: skip
        blas("dgemm", (T, N, count, width, length - count, -1.0, (block, count), length,
                       (right, at + start + count), height, 1.0, rows, height))  # fmt: skip


@compiled
def _invert(
    layout: Layout, nodes: Ints, factor: Floats, multipliers: Floats, inverse: Floats, block: Floats
) -> None:
    info = np.zeros(1, np.int32)
    for s in nodes:
        offset, height, width = panel(layout, s)
        below, root, w = height - width, (block, 0), (multipliers, offset + width)
        for j in range(width):
            for i in range(width):
                block[j * width + i] = factor[offset + j * height + i] if i >= j else 0.0
        blas("dtrtri", (L, N, width, root, width, (info, 0)))
        blas("dgemm", (T, N, width, width, width, 1.0, root, width, root, width,
                       0.0, (multipliers, offset), height))  # fmt: skip
        blas("dgemm", (N, N, below, width, width, 1.0, (factor, offset + width), height,
                       root, width, 0.0, w, height))  # fmt: skip
        inverse[offset : offset + height * width] = 0.0
        for column in range(offset, offset + height * width, height):
            _copy(multipliers, column, inverse, column, width)
        _subtract_product(layout, s, inverse, multipliers, offset, inverse, block)
        blas("dgemm", (T, N, width, width, below, -1.0, w, height, (inverse, offset + width),
                       height, 1.0, (inverse, offset), height))  # fmt: skip
        _mirror(inverse, offset, height, width)


@compiled
def _eliminate_change(
    layout: Layout, steps: Ints, multipliers: Floats, change: Floats, update: Floats
) -> None:
    """Turn each panel [B₁; B₂] into [B₁; H], H = B₂ − W B₁ / 2. Ancestors lose W Hᵀ + H Wᵀ."""
    for step in steps:
        if step >= 0:
            source, _, start, count, _ = layout.links[step]
            offset, height, width = panel(layout, source)
            w, h, length = (multipliers, offset + start), (change, offset + start), height - start
            out = (update, 0)
            blas("dgemm", (N, T, length, count, width, 1.0, w, height, h, height, 0.0, out, length))
            blas("dgemm", (N, T, length, count, width, 1.0, h, height, w, height, 1.0, out, length))
            subtract_update(layout, step, update, change)
        else:
            offset, height, width = panel(layout, ~step)
            _mirror(change, offset, height, width)
            w, h = (multipliers, offset + width), (change, offset + width)
            blas("dgemm", (N, N, height - width, width, width, -0.5, w, height,
                           (change, offset), height, 1.0, h, height))  # fmt: skip


@compiled
def _invert_change(
    layout: Layout,
    nodes: Ints,
    multipliers: Floats,
    inverse: Floats,
    change: Floats,
    block: Floats,
    raw: Floats,
    scaled: Floats,
) -> None:
    """Turn each panel [B₁; H] into that of Y = A⁻¹ B A⁻¹.

    With [U; V] = [B₁; W B₁ / 2 − H] D⁻¹, so that V is minus the derivative of W,
    Y₂ = −Y₂₂ W − Z₂₂ V and Y₁ = D⁻¹ U − Wᵀ Y₂ − Vᵀ Z₂.
    """
    for s in nodes:
        offset, height, width = panel(layout, s)
        below, y = height - width, (change, offset)
        d, w = (multipliers, offset), (multipliers, offset + width)
        _copy(change, offset, raw, 0, height * width)
        blas("dgemm", (N, N, below, width, width, 0.5, w, height, y, height,
                       -1.0, (raw, width), height))  # fmt: skip
        blas("dgemm", (N, N, height, width, width, 1.0, (raw, 0), height, d, height,
                       0.0, (scaled, 0), height))  # fmt: skip
        change[offset : offset + height * width] = 0.0
        _subtract_product(layout, s, change, multipliers, offset, change, block)
        _subtract_product(layout, s, inverse, scaled, 0, change, block)
        blas("dgemm", (N, N, width, width, width, 1.0, d, height, (scaled, 0), height,
                       0.0, y, height))  # fmt: skip
        blas("dgemm", (T, N, width, width, below, -1.0, w, height, (change, offset + width),
                       height, 1.0, y, height))  # fmt: skip
        blas("dgemm", (T, N, width, width, below, -1.0, (scaled, width), height,
                       (inverse, offset + width), height, 1.0, y, height))  # fmt: skip
        _mirror(change, offset, height, width)
