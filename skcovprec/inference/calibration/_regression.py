"""The factor on `std`, as a function of a place's depth in a gap and of the errors around it.

Its logarithm is linear in the logarithms of those errors, with coefficients that are not
negative and change gradually with depth. Each part is shrunk by its own noise (James and
Stein), so that few or stationary data get one factor, or none. Where the factor is itself
uncertain, as deep in a gap, it is raised.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls
from scipy.special import ndtri, stdtrit

from skcovprec._runtime._typing import Floats
from skcovprec.inference.calibration._held_out import HeldOut
from skcovprec.inference.calibration._roughness import Surroundings
from skcovprec.inference.prediction._predictive import NORMAL_TAILS, Tails

_KNOT_STEP, _MOST_KNOTS = 1.0, 6  # In the logarithm of depth.
# Prior standard deviations: of a coefficient, of its step between knots, and of the level's step.
_COEFFICIENT_SD, _COEFFICIENT_STEP_SD, _LEVEL_STEP_SD = 0.2, 0.12, 0.3
_CALMEST = 0.03  # Of the mean size of error. It keeps a flat area's logarithm finite.
_DISPERSION = np.pi / 2 - 1  # The variance of |z| / E|z| for a normal z.
_WILDEST = 8.0  # No error counts as more than this many times its expected size.
_N_STEPS = 10
_LEVEL = 0.95  # The coverage that sets the overall factor.
# A part is dropped unless it is this many times what noise alone would give, in squares.
_SHRINK_VARIATION, _SHRINK_LEVEL = 2.0, 4.0
_LOPSIDED_DEPTH = 1.5  # A place with data on one side alone errs as one this much deeper does.
# A variance v in the log factor raises the 95% point of the errors by about (1.96² - 1) v / 2 in
# its logarithm. The errors that it was fitted to fall short by as much again.
_ALLOWANCE, _MOST_DOUBT = 1.96**2 - 1, 0.15
_DEGREES_OF_FREEDOM = 1 / np.linspace(
    1e-9, 0.5, 51
)  # From a normal's tails to the heaviest allowed.
_MEDIAN_VARIANCE = 1.4  # Of the logarithm of the median size of normal errors, times their number.
_FADE = np.log([2.0, 16.0])  # Between these multiples of the deepest test, the factor fades to one.


def _shrunk(square: float, noise: float) -> float:
    return max(0.0, 1 - noise / max(square, 1e-300))


def _level(log_ratios: Floats, weights: Floats) -> tuple[float, float]:
    """The log factor that makes intervals cover `_LEVEL` of the errors, and its variance."""
    order, total = np.argsort(log_ratios), weights.sum()
    levels = np.array([0.9, _LEVEL, 0.975])
    at = np.searchsorted(np.cumsum(weights[order]), levels * total).clip(max=len(order) - 1)
    (low, middle, high), normal = log_ratios[order[at]], np.log(ndtri((1 + levels) / 2))
    heavier = max(1.0, (high - low) / (normal[2] - normal[0]))
    return float(middle - normal[1]), float(0.9 * heavier**2 / total)  # 0.9 is a normal's.


def tails_of(log_ratios: Floats, weights: Floats) -> Tails:
    """Those whose 50% interval holds half of the errors, given as log ratios to their std."""
    order, total = np.argsort(log_ratios), weights.sum()
    middle = log_ratios[order[np.searchsorted(np.cumsum(weights[order]), total / 2)]]
    widths = np.log(stdtrit(_DEGREES_OF_FREEDOM, 0.975) / stdtrit(_DEGREES_OF_FREEDOM, 0.75))
    excess = max(np.log(ndtri(0.975)) - middle - widths[0], 0.0)
    excess *= _shrunk(excess**2, _SHRINK_VARIATION * _MEDIAN_VARIANCE / total)
    inverse = np.interp(excess, widths - widths[0], 1 / _DEGREES_OF_FREEDOM)
    return Tails(float(1 / inverse)) if excess else NORMAL_TAILS


def _prior_precision(n_knots: int, n_sizes: int) -> Floats:
    steps, unit = np.diff(np.eye(n_knots), axis=0), np.eye(n_knots)
    each = unit / _COEFFICIENT_SD**2 + steps.T @ steps / _COEFFICIENT_STEP_SD**2
    return block_diag(
        steps.T @ steps / _LEVEL_STEP_SD**2 + 1e-3 * unit, np.kron(each, np.eye(n_sizes))
    )


def _variation(
    design: Floats, n_knots: int, errors: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Coefficients of the log factor about its mean, and their covariance: a gamma regression."""
    is_level = np.arange(design.shape[1]) < n_knots
    prior = _prior_precision(n_knots, design.shape[1] // n_knots - 1)
    information = (design.T * weights) @ design / _DISPERSION
    root, room = np.linalg.cholesky(information + prior), 50.0 * is_level  # Levels may be negative.
    coef = is_level * np.log(np.average(errors, weights=weights))
    for _ in range(_N_STEPS):
        surprises = np.minimum(errors * np.exp(-design @ coef), _WILDEST) - 1
        score = design.T @ (weights * surprises) / _DISPERSION - prior @ coef
        target = root.T @ (coef + room) + solve_triangular(root, score, lower=True)
        coef = nnls(root.T, target, maxiter=30 * len(coef))[0] - room
    coef -= is_level * np.average(design @ coef, weights=weights)
    free = np.ix_(*[is_level | (coef > 0)] * 2)
    freedom = np.trace(np.linalg.solve((information + prior)[free], information[free])) - 1
    kept = _shrunk(coef @ information @ coef, _SHRINK_VARIATION * freedom)
    return kept * coef, kept**2 * np.linalg.inv(information + prior)


class ScaleRegression:
    """Fitted to errors `held` out, each of which counts as `weights` of an independent one."""

    def __init__(self, held: HeldOut, weights: Floats, spacing: float) -> None:
        self._spacing, self._floor = spacing, _CALMEST * float(held.errors.mean())
        depths = self._depths(held.around)
        low, high = np.quantile(depths, [0.02, 0.99]) + [0, 1e-6]
        count = int(np.clip(round((high - low) / _KNOT_STEP) + 1, 2, _MOST_KNOTS))
        self._knots, self._deepest = np.linspace(low, high, count), depths.max()
        self._centre = np.average(np.log(held.around.sizes + self._floor), 0, weights)
        design = self._design(held.around)
        self._coef, self._coef_cov = _variation(design, count, held.errors, weights)
        self._limits = np.quantile(design @ self._coef, [0.002, 0.998])  # It does not extrapolate.
        log_ratios = np.log(held.errors + 1e-9 * self._floor) - design @ self._coef
        overall, variance = _level(log_ratios, weights)
        overall *= _shrunk(overall**2, _SHRINK_LEVEL * variance)
        each = (_level(log_ratios, weights * hat + 1e-12) for hat in design.T[:count])
        offsets = [
            (x - overall) * _shrunk((x - overall) ** 2, _SHRINK_VARIATION * v) for x, v in each
        ]
        self._levels = overall + np.array(offsets)
        self.tails = tails_of(
            np.log((held.errors + 1e-9 * self._floor) / self(held.around)), weights
        )

    @property
    def is_neutral(self) -> bool:
        return not self._coef.any() and not self._levels.any() and self.tails == NORMAL_TAILS

    def _depths(self, around: Surroundings) -> Floats:
        distance = np.log(around.distances + self._spacing / 4).mean(axis=1)
        return distance + _LOPSIDED_DEPTH * around.lopsided

    def _design(self, around: Surroundings) -> Floats:
        """A hat function of depth for each knot, then each of those times each size of error."""
        depths, sizes = self._depths(around), np.log(around.sizes + self._floor) - self._centre
        hats = np.column_stack(
            [np.interp(depths, self._knots, x) for x in np.eye(len(self._knots))]
        )
        return np.hstack([hats, (hats[:, :, None] * sizes[:, None]).reshape(len(hats), -1)])

    def __call__(self, around: Surroundings) -> Floats:
        depths, design = self._depths(around), self._design(around)
        doubt = np.einsum("ij,ij->i", design @ self._coef_cov, design).clip(max=_MOST_DOUBT)
        logarithm = (design @ self._coef).clip(*self._limits) + _ALLOWANCE * doubt
        logarithm += np.interp(depths, self._knots, self._levels)
        return np.exp(logarithm * np.interp(depths, self._deepest + _FADE, [1.0, 0.0]))
