"""The covariance of several variables in a linear model of coregionalisation."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._covariance import Covariance, Term

NO_SAMPLE = -1
"""The sample of a point that stands for the field alone, without a nugget."""


def labelled_points(places: Floats, variables: Ints | int, samples: Ints | int) -> Floats:
    """Points as `Coregional` takes them: a place, then the numbers of a variable and a sample."""
    labels = (np.broadcast_to(x, len(places)) for x in (variables, samples))
    return np.column_stack([places, *labels])


def point_labels(points: Floats) -> tuple[Floats, Ints, Ints]:
    """The arguments of `labelled_points`."""
    return points[:, :-2], points[:, -2].astype(np.int64), points[:, -1].astype(np.int64)


def symmetric_root(matrix: Floats) -> Floats:
    """Of a positive semi-definite matrix. Unlike a Cholesky factor, it is continuous in it."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(min=0.0)) @ vectors.T


class Slopes(NamedTuple):
    """Derivative j of a `Coregional` is `matrices[j]` between variables, times part `parts[j]`.

    The parts are the structures, the nugget, and then the derivatives of each structure in turn.
    """

    parts: Ints
    matrices: Floats


@dataclass(frozen=True, eq=False)
class Coregional(AnyCovariance):
    """Σₖ `sills[k]` × `structures[k]`, plus the nugget `sills[-1]` among the values of one sample.

    `counts` are the numbers of the structures' own parameters, or None without derivatives. The
    derivatives are in those, and then in the lower triangle of each of `sills`, row by row.
    """

    structures: tuple[AnyCovariance, ...]
    sills: Floats
    counts: tuple[int, ...] | None = None

    def fixed(self) -> Self:
        return replace(self, structures=tuple(x.fixed() for x in self.structures), counts=None)

    @property
    def slopes(self) -> Slopes:
        n_sills, p = self.sills.shape[:2]
        if self.counts is None:
            return Slopes(np.empty(0, np.int64), np.empty((0, p, p)))
        rows, columns = np.tril_indices(p)
        units, entries = np.zeros((len(rows), p, p)), np.arange(len(rows))
        units[entries, rows, columns] = units[entries, columns, rows] = 1.0
        own = np.repeat(self.sills[:-1], self.counts, axis=0)
        parts = np.r_[n_sills + np.arange(len(own)), np.arange(n_sills).repeat(len(units))]
        return Slopes(parts, np.vstack([own, *[units] * n_sills]))

    def weighted(self, weights: Floats) -> Covariance:
        """The sum of stationary structures with these weights, the last of which is a nugget."""
        pairs = zip(weights, map(require_stationary, self.structures), strict=False)
        terms = (Term(float(w) * t.weight, t.factors) for w, each in pairs for t in each.terms)
        return Covariance(tuple(terms), float(weights[-1]))

    def between(self, a: Floats, b: Floats) -> Floats:
        """Two values of one sample share its nugget."""
        (here, i, first), (there, j, second) = point_labels(a), point_labels(b)
        out = np.zeros((len(a), len(b)))
        for sill, structure in zip(self.sills, self.structures, strict=False):
            out += sill[i][:, j] * structure.between(here, there)
        rows, columns = np.nonzero((first[:, None] == second) & (second != NO_SAMPLE))
        out[rows, columns] += self.sills[-1][i[rows], j[columns]]
        return out

    def parts(self, places: Floats) -> list[Floats]:
        """Those of `Slopes`, as matrices among samples at `places`."""
        each = [structure.matrices(places) for structure in self.structures]
        return [*(x[0] for x in each), np.eye(len(places)), *(d for x in each for d in x[1:])]

    def matrices(self, points: Floats) -> Floats:
        places, variables, samples = point_labels(points)
        _, first, sample = np.unique(samples, return_index=True, return_inverse=True)
        parts, slopes = self.parts(places[first]), self.slopes

        def spread(sill: Floats, part: Floats) -> Floats:
            return sill[variables][:, variables] * part[sample][:, sample]

        own = sum(map(spread, self.sills, parts))
        return np.array([own, *(spread(x, parts[k]) for k, x in zip(*slopes, strict=True))])

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        """Whether the nugget counts is for each point's sample to say."""
        places, variables, samples = point_labels(points)
        variances = self.sills[:, variables, variables]
        out = variances[-1] * (samples != NO_SAMPLE)
        for variance, structure in zip(variances, self.structures, strict=False):
            out += variance * structure.prior_variance(places, False)
        return out
