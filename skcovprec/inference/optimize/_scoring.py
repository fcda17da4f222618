"""Fisher scoring within bounds, for likelihoods and for score equations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters

_WIDEST, _SHORT = 1.5, 0.3  # Steps in `theta`.
_PATIENCE = 12  # Steps in a row that may gain nothing.
_SIGNIFICANT = 1.92  # A gain in log-likelihood that a test at 5% would notice.


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An objective at one `theta`. `value` is None where only the score is affordable."""

    theta: Floats
    value: float | None
    score: Floats
    information: Floats


Objective = Callable[[Floats], Evaluation]
Secants = tuple[tuple[Floats, Floats], ...]
"""Recent steps, each with the fall of the score along it."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The estimate, the last evaluation (a negligible step from it), and how it went.

    `pressing` marks the parameters on a bound, but for a nugget that is as good as zero.
    `curvature` is the information, corrected by what the steps have shown.
    """

    theta: Floats
    last: Evaluation
    n_iter: int
    converged: bool
    pressing: Bools
    curvature: Floats | None = None
    secants: Secants = ()


def invert_information(information: Floats) -> Floats:
    """The inverse, in which a direction that the data say nothing of has a huge variance."""
    scale = np.sqrt(information.diagonal().clip(min=1e-60))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = vectors / np.sqrt(values.clip(min=1e-13)) / scale[:, None]
    return root @ root.T


class _Steps:
    """Steps that maximise a quadratic model within the bounds and a trust region.

    The covariance is linear in a nugget, so a nugget's step is a relative change: it can
    then vanish, or come back from nothing, at once.
    """

    def __init__(self, kernel: Kernel, secants: Secants = ()) -> None:
        roles = np.array([parameter.role for parameter in parameters(kernel)])
        self.bounds = kernel.bounds.T
        self.linear = roles == "nugget"
        self._reach = np.where(self.linear, [[-3.0], [10.0]], [[-1.0], [1.0]])
        self._reach[:, roles == "angle"] /= 2
        self.secants = secants

    def learn(self, old: Evaluation, new: Evaluation) -> None:
        """Remember the curvature seen along a short step: real data do not follow the model."""
        step = new.theta - old.theta
        secants = (*self.secants[-len(step) :], (step, old.score - new.score))
        far = np.abs(step) > _SHORT
        along_ridge = step @ old.information @ step < 25 and not far[self.linear].any()
        self.secants = secants if along_ridge or not far.any() else ()

    def curvature(self, information: Floats) -> Floats:
        curvature = information
        for step, change in self.secants:
            expected = curvature @ step
            model, seen = step @ expected, step @ change
            stray = change - expected
            if model > 0 and stray @ invert_information(information) @ stray < 25 * model:
                least = 0.2 if np.abs(step).max() < _SHORT else 0.6
                share = 1.0 if seen > least * model else (1 - least) * model / (model - seen)
                change = expected + share * stray  # Powell's damping keeps it definite.
                curvature = curvature - np.outer(expected, expected) / model
                curvature += np.outer(change, change) / (step @ change)
        return curvature

    def propose(self, at: Evaluation, radius: float, bounded: bool = True) -> tuple[Floats, float]:
        """The next `theta`, and the gain that the model expects there."""
        limits = radius * self._reach
        if bounded:
            limits = limits.clip(*(self.bounds - at.theta))
        low, high = np.where(self.linear, np.expm1(limits), limits)
        curvature = self.curvature(at.information)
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


def scoring_step(kernel: Kernel, at: Evaluation) -> Floats:
    """Where one step from `at` leads, within the bounds."""
    return _Steps(kernel).propose(at, _WIDEST)[0]


def _attempt(objective: Objective, theta: Floats) -> Evaluation | None:
    advance("scoring")
    try:
        return objective(theta)
    except SingularCovariance:
        return None


def _joins(theta: Floats, at: Evaluation, top: Optimum) -> bool:
    """Whether the step from `at` to `theta` ends within a standard error of a higher `top`."""
    offset, height = theta - top.theta, top.last.value
    near = np.abs(offset).max() < _SHORT and offset @ top.last.information @ offset < 1
    return bool(near and top.converged and height is not None and height >= (at.value or 0))


def fisher_scoring(
    objective: Objective,
    kernel: Kernel,
    theta: Floats,
    tol: float,
    max_iter: int = 100,
    sharpen: Callable[[Evaluation], Evaluation] | None = None,
    secants: Secants = (),
    beside: Optimum | None = None,
) -> Optimum:
    """Climb from `theta` until a step would be under `tol` standard errors long.

    `kernel` gives the bounds and the meaning of `theta`. `sharpen` makes the latest
    evaluation, and so the later ones, more accurate. It is called once, near the top.
    `secants` are those of a climb on a similar objective. `beside` is the top of another
    climb on this one, and is returned as soon as this climb heads for it.
    """
    steps = _Steps(kernel, secants)
    at = objective(np.clip(theta, *steps.bounds))
    radius, widest, n_iter, stalled = _WIDEST, _WIDEST, 1, 0
    while True:
        theta, remaining = steps.propose(at, _WIDEST)
        if sharpen and remaining < 0.25:
            at, sharpen = sharpen(at), None
            continue
        if remaining < tol**2 / 2 or radius < 1e-6 or n_iter >= max_iter or stalled >= _PATIENCE:
            break
        if beside is not None and _joins(theta, at, beside):
            return beside
        theta, gain = (theta, remaining) if radius == _WIDEST else steps.propose(at, radius)
        new, n_iter = _attempt(objective, theta), n_iter + 1
        length = steps.length(at.theta, theta)
        if new is None:
            radius = length / 3
            continue
        steps.learn(at, new)
        if at.value is None or new.value is None:
            step = theta - at.theta
            overshot = new.score @ step < -0.7 * (at.score @ step)
            widest = length / 2 if overshot else widest  # Or it could go back and forth for ever.
            at, radius = new, min(2 * radius, widest)
            continue
        if new.value < at.value and gain > 1e-3:
            # A step along a curved ridge lands beside it. See whether the next one recovers.
            further = _attempt(objective, steps.propose(new, radius / 4)[0])
            new, n_iter = further or new, n_iter + 1
        assert new.value is not None
        achieved = new.value - at.value
        if gain < 1e-3 and achieved < 0 and steps.propose(new, _WIDEST)[1] < remaining / 2:
            achieved = gain  # The values differ by rounding, and the scores still show the way.
        stalled = stalled + 1 if achieved < 1e-3 * remaining else 0
        if achieved > 0:
            at = new
        radius = length / 3 if achieved < 0.1 * gain else min(2 * radius, _WIDEST)

    # A tenth of a standard error from the top, rounding may stop a climb without harm.
    converged = remaining < max(tol, 0.1) ** 2 / 2
    if not converged or remaining >= tol**2 / 2 or steps.length(at.theta, theta) > _SHORT:
        theta = at.theta
    low, high = np.isclose(steps.bounds, theta, rtol=0, atol=1e-6)
    held_down = (
        low.any() and steps.propose(at, _WIDEST, bounded=False)[1] > remaining + _SIGNIFICANT
    )
    pressing = high | low & (bool(held_down) | ~steps.linear)
    curvature = steps.curvature(at.information)
    return Optimum(theta, at, n_iter, converged, pressing, curvature, steps.secants)
