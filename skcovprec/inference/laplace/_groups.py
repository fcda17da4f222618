"""Groups of near sites, each of which tells little by itself.

Thirty noisy neighbours do not screen a site from the rest, so the adaptive filter and the subsets
of kriging both weaken as such sites grow denser. The weighted means of groups are far less noisy.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._adaptive import adaptive_filter, choose_stencils
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._tree import build_tree, over_nodes, search_space
from skcovprec.kernels._covariance import Covariance
from skcovprec.solvers._cg import column_dots

# For a filter, a group's precision times the field's variance, and times its semivariance across
# the group, are at most these. Each adds about as much to the condition number.
_MOST_SIGNAL, _MOST_CONTRAST = 4.0, 0.3
_OUTGROWN = 4.0  # Groups are formed again when one in twenty has passed its limit by this factor.


@dataclass(frozen=True, eq=False)
class Groups:
    """The `label` of each site, and the `centres` of the groups."""

    label: Ints
    centres: Sites

    @classmethod
    def of(
        cls,
        sites: Sites,
        covariance: Covariance,
        precisions: Floats,
        signal: float,
        contrast: float,
    ) -> Self:
        """The largest nodes of a tree that are within both limits, unless few sites would go."""
        points, whitening, n = sites.points, covariance.whitening(sites.points), len(sites)
        if n < 64 or np.quantile(precisions, 0.2) * covariance.variance > signal / 2:
            return cls(np.arange(n), sites)
        tree = build_tree(search_space(points, whitening), leaf_size=3)
        columns = np.column_stack([np.ones(n), tree.points, np.sum(tree.points**2, axis=1)])
        sums = over_nodes(np.add, precisions[tree.rows, None] * columns, tree.start)
        total = sums[:, 0].clip(min=1e-300)
        squares = sums[:, -1] / total - np.sum((sums[:, 1:-1] / total[:, None]) ** 2, axis=1)
        lags = (np.outer(axis, np.sqrt(squares.clip(min=0))) for axis in np.linalg.inv(whitening))
        across = covariance.variance - np.min([covariance.at(list(h)) for h in lags], axis=0)
        allowed = (total * covariance.variance <= signal) & (total * across <= contrast)
        top = np.where(allowed, np.arange(len(total)), 0)
        for level in 2 ** np.arange(1, len(top).bit_length() - 1):
            above = top[level // 2 : level].repeat(2)
            top[level : 2 * level] = np.where(above, above, top[level : 2 * level])
        leaves = slice(len(top) // 2, None)
        node = np.repeat(top[leaves], (tree.stop - tree.start)[leaves])
        first = np.where(node, tree.start[node], np.arange(n))
        label = np.empty(n, np.int64)
        label[tree.rows] = np.unique(first, return_inverse=True)[1]
        if label.max() > 0.8 * n:
            return cls(np.arange(n), sites)
        origin = points.mean(axis=0)
        centres = origin + _averages(label, precisions) @ (points - origin)
        return cls(label, Sites(onto_sphere(centres) if sites.axes.sphere else centres, sites.axes))

    @classmethod
    def for_filter(cls, sites: Sites, covariance: Covariance, precisions: Floats) -> Self:
        """With the stencils of the centres."""
        groups = cls.of(sites, covariance, precisions, _MOST_SIGNAL, _MOST_CONTRAST)
        if (centres := groups.centres).stencils is not None:
            return groups
        noise = 1 / np.bincount(groups.label, precisions)
        stencils = choose_stencils(covariance, centres.points, noise)
        return cls(groups.label, Sites(centres.points, centres.axes, None, stencils))

    def outgrown(self, covariance: Covariance, precisions: Floats) -> bool:
        totals = np.bincount(self.label, precisions)[np.bincount(self.label) > 1]
        limit = _OUTGROWN * _MOST_SIGNAL
        return bool(np.sum(totals * covariance.variance > limit) > len(self.centres) / 20)


def _averages(label: Ints, precisions: Floats) -> csr_array:
    shares = precisions / np.bincount(label, precisions)[label]
    return csr_array((shares, (label, np.arange(len(label)))))


class GroupedFilter:
    """A model P of K + diag(`noise`), to precondition and to probe with.

    It is the adaptive filter's for the groups' means, and noise alone about them.
    """

    def __init__(self, groups: Groups, covariance: Covariance, noise: Floats) -> None:
        self._label, self._precisions = groups.label, 1 / (noise + covariance.nugget)[:, None]
        self._averages = _averages(groups.label, self._precisions[:, 0])
        self._totals = np.bincount(groups.label, self._precisions[:, 0])
        self._shares = self._precisions / self._totals[groups.label, None]
        self._plain = len(groups.centres) == len(noise)
        # The filter adds the whole nugget, of which the mean of a group has only a part.
        own = noise if self._plain else 1 / self._totals - covariance.nugget
        self._filter = adaptive_filter(covariance, groups.centres, own)

    def precondition(self, columns: Floats) -> Floats:
        """P⁻¹ x."""
        if self._plain:
            return self._filter.precondition(columns)
        means = self._averages @ columns
        coarse = self._filter.precondition(means) / self._totals[:, None] - means
        return self._precisions * (columns + coarse[self._label])

    @property
    def inverse_diagonal(self) -> Floats:
        """That of P⁻¹."""
        F, shares = self._filter, self._shares[:, 0]
        coarse = np.bincount(F.index.ravel(), F.weights[0].ravel() ** 2)
        return self._precisions[:, 0] * (1 - shares) + shares**2 * coarse[self._label]

    @property
    def variances(self) -> Floats:
        """Roughly each site's, given its neighbours."""
        return self._filter.diagonal**-2 if self._plain else 1 / self._precisions[:, 0]

    @property
    def n_signs(self) -> int:
        return len(self._totals) + (0 if self._plain else len(self._label))

    def probes(self, signs: Floats) -> tuple[Floats, Floats, Floats]:
        """Vectors z of covariance P, their duals P⁻¹z, and samples of mean zero, shape (p, k).

        Those are tr(P⁻¹Pⱼ) less its estimate by each z.
        """
        F, (u, rest) = self._filter, np.vsplit(signs, [len(self._totals)])
        z, dual, controls = F.solve(u), F.transpose(u), np.empty((0, signs.shape[1]))
        if len(F.weights) > 1:
            controls = column_dots(F.apply_derivatives(z), u)
            controls = 2 * (controls - F.diagonal_slopes.sum(axis=1, keepdims=True))
        if self._plain:
            return z, dual, controls
        noise = rest / np.sqrt(self._precisions)
        noise -= (self._averages @ noise)[self._label]
        dual = self._precisions * noise + self._shares * dual[self._label]
        return noise + z[self._label], dual, controls
