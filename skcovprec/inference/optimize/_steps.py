"""One step of Fisher scoring, within bounds and a trust region."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from skcovprec._runtime._typing import Floats
from skcovprec.inference.optimize._objective import Evaluation, Secants, invert_information
from skcovprec.kernels._parameters import Parameter

WIDEST_STEP = 1.5
"""The largest trust region, in `theta`: a factor of 4.5 in a range or a variance."""

SHORT_STEP = 0.3
"""A step in `theta` over which a likelihood can be taken as quadratic."""

# How far a step of radius one may go down and up. A nugget may vanish or return at once.
_REACH = {"nugget": (-3.0, 10.0), "angle": (-0.5, 0.5)}
_TRUSTED = 5.0**2  # A step or a surprise beyond five standard errors teaches no curvature.
# The least share of the expected curvature that a short and a long step may leave in place.
_LEAST_CURVATURE = 0.2, 0.6


class Steps:
    """Steps that maximise a quadratic model of the objective.

    The covariance is linear in a nugget, so a nugget's step is a relative change.
    """

    def __init__(self, entries: Sequence[Parameter], secants: Secants = ()) -> None:
        self.bounds = np.transpose([p.bounds for p in entries])
        self.linear = np.array([p.role == "nugget" for p in entries])
        self._reach = np.transpose([_REACH.get(p.role, (-1.0, 1.0)) for p in entries])
        self.secants = secants

    def learn(self, old: Evaluation, new: Evaluation) -> None:
        """Remember the curvature seen along a short step: real data do not follow the model."""
        step = new.theta - old.theta
        secants = (*self.secants[-len(step) :], (step, old.score - new.score))
        far = np.abs(step) > SHORT_STEP
        along_ridge = step @ old.information @ step < _TRUSTED and not far[self.linear].any()
        self.secants = secants if along_ridge or not far.any() else ()

    def curvature(self, information: Floats) -> Floats:
        """The information after a BFGS update for each secant, with Powell's damping."""
        curvature = information
        for step, change in self.secants:
            expected = curvature @ step
            model, seen, surprise = step @ expected, step @ change, change - expected
            if (
                model > 0
                and surprise @ invert_information(information) @ surprise < _TRUSTED * model
            ):
                least = _LEAST_CURVATURE[bool(np.abs(step).max() >= SHORT_STEP)]
                share = 1.0 if seen > least * model else (1 - least) * model / (model - seen)
                change = expected + share * surprise
                curvature = curvature - np.outer(expected, expected) / model
                curvature += np.outer(change, change) / (step @ change)
        return curvature

    def propose(self, at: Evaluation, radius: float, bounded: bool = True) -> tuple[Floats, float]:
        """The next `theta`, and the gain that the model expects there."""
        limits = radius * self._reach
        if bounded:
            limits = limits.clip(*(self.bounds - at.theta))
        low, high = np.where(self.linear, np.expm1(limits), limits)
        curvature = self.curvature(at.steering)
        scale = np.sqrt(curvature.diagonal().clip(min=0.0) + 1e-20)
        values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
        root = np.sqrt(values.clip(min=1e-12))
        box = low * scale, np.maximum(high * scale, np.nextafter(low * scale, np.inf))
        target = vectors.T @ (at.score / scale) / root
        step = vectors @ (target / root)
        if np.any((step < box[0]) | (step > box[1])):
            step = lsq_linear(root[:, None] * vectors.T, target, box, "bvls", tol=1e-15).x
        step = (step / scale).clip(low, high)
        gain = float(at.score @ step - step @ curvature @ step / 2)
        step[self.linear] = np.log1p(step[self.linear])
        return (at.theta + step).clip(*self.bounds), gain

    def length(self, old: Floats, new: Floats) -> float:
        """The least radius that allows this step."""
        return float(np.max((new - old) / self._reach))


def scoring_step(entries: Sequence[Parameter], at: Evaluation) -> Floats:
    """Where one step from `at` leads, within the bounds."""
    return Steps(entries).propose(at, WIDEST_STEP)[0]
