"""The likeliest field given the data, by Newton's method."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.laplace._systems import System
from skcovprec.inference.laplace.families._contract import Family, Terms
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.solvers._cg import conjugate_gradients

# A step's size is its squared length in standard deviations of the field given the data.
_ROUNDING_SIZE = 1e-5  # The objective cannot judge a smaller step, and need not.
_NEAR_SIZE = 10.0  # From here on, steps use a negative curvature as it is.
_FORCING = 0.05  # The share of its error that an iterative step may leave.
_MOST_STEPS, _MOST_HALVINGS = 200, 40


class NoMode(SingularCovariance):
    """Newton's method failed. A search then takes a shorter step, as for a singular matrix."""

    def __init__(self) -> None:
        super().__init__(
            "Newton's method found no likeliest field. The kernel's variance or the family's "
            "parameters may be far from what the data suggest: let them be estimated."
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    """The field at the sites, `deviation` = K `alpha`, on top of the `trend` at the rows."""

    model: LatentModel
    family: Family
    trend: Floats
    alpha: Floats
    deviation: Floats

    @cached_property
    def field(self) -> Floats:
        return self.trend + self.deviation[self.model.places.at]

    @cached_property
    def terms(self) -> Terms:
        with np.errstate(all="ignore"):  # A step that overflows has no height, and is halved.
            return self.model.measurements.terms(self.family, self.field)

    @cached_property
    def height(self) -> float:
        """The log of the joint density, without what does not depend on the field."""
        return float(self.terms.value.sum() - self.alpha @ self.deviation / 2)

    @cached_property
    def row_weights(self) -> tuple[Floats, Floats]:
        """W, and its derivative in the field."""
        weights, slope = self.family.weights(self.terms.curvature, self.model.unit)
        return weights, slope * self.terms.curvature_slope

    @cached_property
    def weights(self) -> Floats:
        return self.model.places.total(self.row_weights[0])

    @property
    def excess(self) -> Floats:
        """How far W is above the curvature at each site."""
        return (self.weights - self.model.places.total(self.terms.curvature)).clip(min=0.0)

    def moved(self, alpha: Floats, deviation: Floats) -> "Iterate":
        both = self.alpha + alpha, self.deviation + deviation
        return Iterate(self.model, self.family, self.trend, *both)


def with_true_curvature(
    system: System, excess: Floats, moves: Floats, tol: float
) -> tuple[Floats, Floats]:
    """What to add to changes of α and to the field's `moves`, if W overstates the curvature.

    With Σ = (K⁻¹ + W)⁻¹ and E = diag(`excess`), the true moves are (I - ΣE)⁻¹ `moves`.
    """
    root = np.sqrt(excess)[:, None]

    def alphas(x: Floats) -> Floats:
        return system.solve(root * x / system.weights[:, None], tol / 10)

    def multiply(x: Floats) -> Floats:
        return x - root * system.multiply(alphas(x))

    extra = alphas(conjugate_gradients(multiply, np.copy, root * moves, None, tol, 50).solution)
    return extra, system.multiply(extra)


def _solve_tolerance(system: System) -> float:
    """K magnifies an error of a solve, by about the root of the ratio of signal to noise."""
    variance = system.matrix.covariance.prior_variance(system.matrix.sites.points[:1], True)[0]
    return _FORCING / float(np.sqrt(1 + abs(variance) * system.weights.mean()))


def _first_iterate(zero: Iterate, system: System, start: Floats, guess: Floats | None) -> Iterate:
    """The mode if each row's log density were its parabola about the field `start`."""
    model, terms = zero.model, zero.model.measurements.terms(zero.family, start)
    weights = zero.family.weights(terms.curvature, model.unit)[0]
    system.weigh(model.places.total(weights))
    working = model.places.total(weights * (start - zero.trend) + terms.slope) / system.weights
    tol = _solve_tolerance(system) / 4
    alpha = system.solve(working[:, None], tol, None if guess is None else guess[:, None])[:, 0]
    deviation = system.multiply(alpha)
    shares = 0.5 ** np.arange(4)
    tried = (zero.moved(share * alpha, share * deviation) for share in shares)
    return next((each for each in tried if each.height > zero.height), zero)


def _line_search(at: Iterate, alpha: Floats, deviation: Floats, size: float) -> Iterate | None:
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        new = at.moved(share * alpha, share * deviation)
        if new.height > at.height + 0.1 * share * size or size < _ROUNDING_SIZE:
            return new
    return None


def find_mode(
    zero: Iterate, system: System, start: Floats, guess: Floats | None, tol: float
) -> Iterate:
    """From a field near `start`, until a step's size is under `tol`. `guess` is a nearby α.

    `zero` has the field at its trend. Each step is a solve with the noise 1 / W.
    `system` is left with the weights of the mode.
    """
    at, size, care = _first_iterate(zero, system, start, guess), np.inf, 1.0
    for _ in range(_MOST_STEPS):
        advance("Newton's method")
        if not np.isfinite(at.height):
            break
        system.weigh(at.weights)
        residual = at.model.places.total(at.terms.slope) - at.alpha
        alpha = system.solve((residual / at.weights)[:, None], care * _solve_tolerance(system))
        deviation = system.multiply(alpha)
        before, size = size, float(np.vdot(alpha, deviation) + at.weights @ deviation[:, 0] ** 2)
        rise = float(residual @ deviation[:, 0])
        at_rounding = _ROUNDING_SIZE > size > before / 2
        if (size < tol or at_rounding) and system.exact:
            return at
        if not system.exact and rise < size / 2 and size > tol and care > 1e-4:
            care, size = care / 30, np.inf  # The solve was too rough to point uphill.
            continue
        if not at.family.log_concave and size < _NEAR_SIZE:
            with suppress(SingularCovariance):  # The true curvature may not yet be that of a top.
                more = with_true_curvature(system, at.excess, deviation, _FORCING)
                alpha, deviation = alpha + more[0], deviation + more[1]
        new = _line_search(at, alpha[:, 0], deviation[:, 0], size)
        if new is None and size > max(tol, 100 * _ROUNDING_SIZE):
            break
        at = new or at
        if new is None or size < tol or at_rounding:
            system.weigh(at.weights)
            return at
    raise NoMode
