"""The sparsity pattern of the precision of Markov fields given data."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._lattice import neighbours
from skcovprec.operators.markov._field import polynomial_stencil
from skcovprec.solvers._sparse import analyse

_REMEDY = "Use a larger spacing, a smaller padding or a lower order, or DifferenceFilterGP."


class Structure(NamedTuple):
    """What decides the pattern. `cells` is whether the data tie the corners of a cell together."""

    shape: tuple[int, ...]
    degrees: tuple[int, ...]
    rotated: bool
    cells: bool

    def factor_bytes(self) -> float:
        """About the size of the factor, and rather less, under nested dissection."""
        n, width, sides = prod(self.shape), sum(self.degrees), sorted(self.shape)
        section = prod(sides[:-1])
        fill = {1: 2.0, 2: 3 * np.log2(section), 3: 6 * np.sqrt(section)}[len(sides)]
        return 8.0 * n * min(width**2 * fill, n * len(self.degrees) ** 2 / 2)

    def require_memory(self, factor_bytes: float) -> None:
        nodes = " x ".join(f"{n:,}" for n in self.shape)
        what = f"The factor and inverse for a lattice of {nodes} nodes"
        require_memory(2.4 * factor_bytes, what, _REMEDY)


class _Links(NamedTuple):
    """The entries in a row of one field, which are the same for every node."""

    other: Ints  # the field of the column
    steps: Ints  # the step to the node of the column
    own: Ints  # the entry's place in the field's stencil, or -1
    near: Ints  # its place among the 3ᵈ steps that the data tie, or -1


def _links(structure: Structure, field: int) -> _Links:
    d, degree = len(structure.shape), structure.degrees[field]
    reach = np.abs(np.indices((3,) * d) - 1).sum(axis=0) <= 1 + structure.rotated
    stencil = polynomial_stencil(np.ones(degree + 1), reach.astype(float))
    own = {
        tuple(at - degree): np.ravel_multi_index(at, stencil.shape) for at in np.argwhere(stencil)
    }
    every = enumerate(np.argwhere(np.ones((3,) * d)) - 1)
    near = {tuple(step): k for k, step in every if structure.cells or not step.any()}
    entries = [(field, step) for step in sorted(own | near) if step >= (0,) * d]
    entries += [(other, step) for other in range(field) for step in near]
    return _Links(
        np.array([other for other, _ in entries]),
        np.array([step for _, step in entries]),
        np.array([own.get(step, -1) if other == field else -1 for other, step in entries]),
        np.array([near.get(step, -1) for _, step in entries]),
    )


class MarkovPattern:
    """Each pair of unknowns once. The unknowns are the nodes of one field after another."""

    def __init__(self, structure: Structure) -> None:
        structure.require_memory(structure.factor_bytes())
        self.structure, self._n = structure, prod(structure.shape)
        self._links = [_links(structure, field) for field in range(len(structure.degrees))]
        columns = [
            (neighbours(structure.shape, links.steps) + self._n * links.other).ravel()
            for links in self._links
        ]
        lengths = np.repeat([len(links.other) for links in self._links], self._n)
        indices, indptr = np.concatenate(columns), np.r_[0, np.cumsum(lengths)]
        entries = np.ones(len(indices), bool), indices, indptr
        self.analysis = analyse(csr_array(entries, shape=(len(lengths),) * 2))
        structure.require_memory(self.analysis.nbytes)

    def _blocks(self, values: Floats) -> list[Floats]:
        ends = self._n * np.cumsum([len(links.other) for links in self._links])
        return [block.reshape(self._n, -1) for block in np.split(values, ends[:-1])]

    def _own(self, links: _Links, stencil: Floats | csr_array) -> Floats:
        if isinstance(stencil, np.ndarray):
            return stencil.ravel()[links.own]
        columns = neighbours(self.structure.shape, links.steps)
        return stencil[np.arange(self._n).repeat(len(links.own)), columns.ravel()].reshape(
            self._n, -1
        )

    def assemble(self, stencils: Sequence[Floats | csr_array], gram: Floats) -> Floats:
        """The fields' own precisions, plus the data's `gram` between every two fields.

        A precision that differs from node to node is given whole, in place of its stencil.
        """
        values = np.empty(len(self.analysis.positions))
        for block, links, stencil in zip(self._blocks(values), self._links, stencils, strict=True):
            block[:] = np.where(links.own >= 0, self._own(links, stencil), 0.0)
            block[:, links.near >= 0] += gram[links.near[links.near >= 0]].T
        return values

    def reduce(self, values: Floats) -> tuple[list[Floats], Floats]:
        """From an inverse Z, what the likelihood and the variances need.

        First, for each field, the S such that tr(Z B) is the dot product of S with the stencil of
        a symmetric B. Then the covariance of the fields' sum, laid out as `gram`.
        """
        shape = self.structure.shape
        sums, local, axes = [], np.zeros((3 ** len(shape), *shape)), tuple(range(len(shape)))
        for field, (block, links) in enumerate(zip(self._blocks(values), self._links, strict=True)):
            total = np.zeros((2 * self.structure.degrees[field] + 1) ** len(shape))
            for column, other, step, own, near in zip(block.T, *links, strict=True):
                mirrored = other != field or step.any()
                if own >= 0:
                    total[own] = (1 + mirrored) * column.copy().sum()
                if near >= 0:
                    local[near] += column.reshape(shape)
                    if mirrored:
                        local[-1 - near] += np.roll(column.reshape(shape), tuple(step), axes)
            sums.append(total)
        return sums, local.reshape(len(local), -1)
