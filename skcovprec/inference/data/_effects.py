"""Covariates that the rows cannot bear as fixed effects, as random ones.

A linear mixed model gives each group of columns its own variance. The sum of their predicted
effects is one covariate of the mean, so every method of kriging serves it unchanged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import rankdata, skew

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats, Ints

_SKEWED = 1.0  # From this skewness on, a few large values would decide the effects.
_OWN_SHARE = 0.05  # A row that has more say in its own effect gets the effect that the others give.
# A smooth field of low rank, and the effects of small groups of near sites, stand in for the field.
_MOST_KNOTS, _MOST_ENTRIES, _RANGE, _N_CELLS = 64, 10**7, 0.3, 256
_N_STEPS, _FLAT, _MOST_PENALTY = 20, 1e-8, 1e6


def indicators(codes: Floats | Ints, count: int) -> sparse.csr_array:
    """A row of zeros for a code that is not under `count`, or is NaN."""
    rows = np.flatnonzero(codes < count)
    entries = np.ones(len(rows)), (rows, codes[rows].astype(int))
    return sparse.csr_array(entries, shape=(len(codes), count))


def _standardised(y: Floats) -> Floats:
    if not np.ptp(y):
        return np.zeros(len(y))
    y = (y - y.mean()) / np.ptp(y)
    y = ndtri((rankdata(y) - 0.5) / len(y)) if abs(skew(y)) > _SKEWED else y
    return (y - y.mean()) / y.std()


def _field(points: Floats) -> list[sparse.csr_array]:
    """Nyström's basis for a Matérn field, and on many sites their groups too."""
    n, sides = len(points), np.ptp(points, axis=0)
    unit = (points - points.min(axis=0)) / np.where(sides > 0, sides, 1.0) / _RANGE
    knots = np.linspace(0, n - 1, min(n, _MOST_KNOTS, 1 + _MOST_ENTRIES // n)).astype(int)
    distances = cdist(unit, unit[knots])
    cross = (1 + distances) * np.exp(-distances)
    values, vectors = np.linalg.eigh(cross[knots])
    kept = values > _FLAT * values[-1]
    smooth = sparse.csr_array(cross @ (vectors[:, kept] / np.sqrt(values[kept])))
    return [smooth] + [indicators(np.arange(n) * _N_CELLS // n, _N_CELLS)] * (n >= 4 * _N_CELLS)


def _penalised(gram: Floats, moment: Floats, n: int, group: Ints) -> Floats:
    """The inverse of the mixed model's equations, by MacKay's updates. Group 0 is fixed."""
    sizes = np.bincount(group, gram.diagonal()) / n
    penalty = np.r_[_FLAT, 4 * sizes[1:] + _FLAT]
    for _ in range(_N_STEPS):
        inverse = np.linalg.inv(gram + np.diag(penalty[group]))
        coef = inverse @ moment
        used = np.bincount(group, 1 - penalty[group] * inverse.diagonal()).clip(min=_FLAT)
        left = max(float(n - 2 * coef @ moment + coef @ gram @ coef), _FLAT * n)
        noise = left / max(n - used.sum(), 1.0)
        wanted = noise * used / np.bincount(group, coef**2).clip(min=1e-300 + _FLAT**2)
        penalty[1:] = wanted[1:].clip(1e-4, _MOST_PENALTY)
    return inverse


@dataclass(frozen=True, eq=False)
class Effects:
    """`coef` weigh the random columns. `at_rows` is their effect at the rows of the data."""

    coef: Floats
    at_rows: Floats

    @classmethod
    def predict(
        cls, groups: list[sparse.csr_array], fixed: Floats, points: Floats, y: Floats
    ) -> "Effects":
        """For rows in spatial order, of which those with a `y` of NaN take no part."""
        random, seen = sparse.hstack(groups, "csr"), np.flatnonzero(~np.isnan(y))
        n, p = len(seen), random.shape[1]
        if n < 3:
            return cls(np.zeros(p), np.zeros(len(y)))
        values, fixed = _standardised(y[seen]), fixed[seen] - fixed[seen].mean(axis=0)
        fixed = np.c_[
            np.ones(n), fixed / np.where(np.ptp(fixed, axis=0), fixed.std(axis=0), np.inf)
        ]
        field = _field(points[seen])
        design = sparse.hstack([random[seen], *field, sparse.csr_array(fixed)], "csr")
        widths = [block.shape[1] for block in (*groups, *field)]
        group = np.repeat([*range(1, len(widths) + 1), 0], [*widths, fixed.shape[1]])
        moment = design.T @ values
        inverse = _penalised((design.T @ design).toarray(), moment, n, group)
        coef = inverse @ moment
        # Effects are counted from their average over the rows, which the intercept takes.
        centre, own, leverage = random[seen].mean(axis=0), np.empty(n), np.empty(n)
        for span in spans(n, 1 + 2**21 // len(group)):
            rows = design[span].toarray()
            solved = design[span] @ inverse
            leverage[span] = np.sum(solved * rows, axis=1)
            own[span] = np.sum(solved[:, :p] * (rows[:, :p] - centre), axis=1)
        errors = (values - design @ coef) / (1 - leverage).clip(min=_FLAT)
        at_rows = random @ coef[:p]
        honest = at_rows[seen] - own * errors
        if (honest - honest.mean()) @ (honest + errors) <= 0:  # They predict no other row.
            return cls(np.zeros(p), np.zeros(len(y)))
        at_rows[seen] = np.where(own > _OWN_SHARE, honest, at_rows[seen])
        return cls(coef[:p], at_rows)
