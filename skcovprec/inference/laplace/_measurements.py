"""The values, and their likelihood given the field."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.laplace.families._contract import Family, Terms, refuse_rows
from skcovprec.inference.laplace.families._links import IDENTITY

_LEAST_TAIL = 1e-280  # A smaller chance is about to underflow.


def check_exposure(family: Family, exposure: Floats) -> None:
    if family.link is IDENTITY and np.any(exposure != 1):
        raise ValueError(
            f"{option('family', family.name)} takes no exposure. Divide the values by it, or use "
            f"a family of counts or amounts, such as {option('family', 'poisson', 'gamma')}."
        )
    bad = ~(np.isfinite(exposure) & (exposure > 0))
    refuse_rows(bad, exposure, "exposure must be positive", "Leave out a row that has none.")


def _limit_terms(family: Family, y: Floats, f: Floats, exposure: Floats, side: int) -> Terms:
    """Of the log chance of a value at most `y` (`side` -1), or at least `y` (+1)."""
    limit = y - 1 if family.discrete and side > 0 else y
    edge, edge_exposure, factor = family.edge(limit, exposure)
    density = family.terms(edge, f, edge_exposure)
    log_density = density.value + family.constant(edge, edge_exposure) + np.log(factor)
    chance = family.tail(limit, f, exposure, side > 0)
    # The chance has the slope ±density, from which all three derivatives follow.
    value = np.log(np.maximum(chance, _LEAST_TAIL))
    slope = side * np.exp(log_density - value)
    gap = slope - density.slope
    curvature = slope * gap
    near = Terms(value, slope, curvature, slope * (density.curvature - curvature) - curvature * gap)
    # Far out, a tail is the density over the slope of its logarithm.
    far = density._replace(value=log_density - np.log(np.abs(density.slope).clip(min=1e-300)))
    return Terms(*np.where(chance > _LEAST_TAIL, near, far))


@dataclass(frozen=True, eq=False)
class Measurements:
    """`censored` is -1 where `y` is an upper limit, +1 where it is a lower one, and else 0."""

    y: Floats
    exposure: Floats
    censored: Floats

    def take(self, rows: Ints) -> "Measurements":
        return Measurements(self.y[rows], self.exposure[rows], self.censored[rows])

    def check(self, family: Family) -> None:
        """Raise an error that names the first row that `family` cannot have."""
        y, censored = self.y, self.censored
        check_exposure(family, self.exposure)
        family.check(y, self.exposure)
        if not family.takes_limits:
            need = f"{option('family', family.name)} takes no censored values"
            refuse_rows(
                censored != 0, y, need, f"{option('family', 'gamma')} takes limits of detection."
            )
        if family.discrete:
            empty = censored * family.pulls(y, self.exposure) < 0
            refuse_rows(empty, y, "A limit must rule out some counts", "Leave out such a row.")

    def pulls(self, family: Family) -> Floats:
        """-1 or +1 for a row that is ever likelier as the field falls or rises, else 0."""
        return np.where(self.censored, self.censored, family.pulls(self.y, self.exposure))

    def terms(self, family: Family, f: Floats) -> Terms:
        terms = family.terms(self.y, f, self.exposure)
        if not self.censored.any():
            return terms
        table = np.array(terms)
        for side in (-1, 1):
            rows = np.flatnonzero(self.censored == side)
            table[:, rows] = _limit_terms(family, self.y[rows], f[rows], self.exposure[rows], side)
        return Terms(*table)

    def constant(self, family: Family) -> Floats:
        return np.where(self.censored, 0.0, family.constant(self.y, self.exposure))
