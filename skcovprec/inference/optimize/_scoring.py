"""Fisher scoring within bounds, for likelihoods and for score equations."""

from collections.abc import Callable, Sequence

import numpy as np

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.inference.optimize._objective import Evaluation, Objective, Optimum, Secants
from skcovprec.inference.optimize._steps import SHORT_STEP, WIDEST_STEP, Steps
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import Parameter

# Gains are in log-likelihood. A step of t standard errors from the top gains t² / 2.
_SIGNIFICANT_GAIN = 1.92  # What a likelihood-ratio test at 5% would notice.
_NEAR_TOP_GAIN = 0.25  # Under a standard error from the top.
_ROUNDING_GAIN = 1e-3  # The values of a large sum may differ by this through rounding alone.
_HARMLESS_DISTANCE = 0.1  # In standard errors. Rounding may stop a climb this far from the top.

_POOR_SHARE = 0.1  # A step that gains under this share of its promise shrinks the trust region.
_STALLED_SHARE = 1e-3  # One that gains under this share of what remains has gained nothing.
_PATIENCE = 12  # Steps in a row that may gain nothing.
_OVERSHOT = 0.7  # The slope after a step, against it, as a share of the slope before.
_LEAST_RADIUS = 1e-6


def _attempt(objective: Objective, theta: Floats) -> Evaluation | None:
    advance("scoring")
    try:
        return objective(theta)
    except SingularCovariance:
        return None


def _heads_for(top: Optimum, theta: Floats, at: Evaluation) -> bool:
    """Whether the step from `at` to `theta` ends within a standard error of a higher `top`."""
    offset, height = theta - top.theta, top.last.value
    near = np.abs(offset).max() < SHORT_STEP and offset @ top.last.information @ offset < 1
    return bool(near and top.converged and height is not None and height >= (at.value or 0))


class _Climb:
    """The state of a climb: where it is, and how far the next step may go."""

    def __init__(self, objective: Objective, steps: Steps, theta: Floats) -> None:
        self._objective, self.steps = objective, steps
        self.at = objective(np.clip(theta, *steps.bounds))
        self._radius = self._widest = WIDEST_STEP
        self.n_iter, self._stalled = 1, 0

    @property
    def stuck(self) -> bool:
        return self._radius < _LEAST_RADIUS or self._stalled >= _PATIENCE

    def _evaluate(self, theta: Floats) -> Evaluation | None:
        self.n_iter += 1
        return _attempt(self._objective, theta)

    def step(self, theta: Floats, remaining: float) -> None:
        """Move towards `theta`, where the widest step leads and `remaining` is to be gained."""
        gain = remaining
        if self._radius != WIDEST_STEP:
            theta, gain = self.steps.propose(self.at, self._radius)
        new, length = self._evaluate(theta), self.steps.length(self.at.theta, theta)
        if new is None:
            self._radius = length / 3
            return
        self.steps.learn(self.at, new)
        if self.at.value is None or new.value is None:
            self._follow_scores(new, theta - self.at.theta, length)
        else:
            self._compare_values(new, gain, remaining, length)

    def _follow_scores(self, new: Evaluation, step: Floats, length: float) -> None:
        """Without values every step is taken. An overshoot narrows the rest, or they may cycle."""
        if new.score @ step < -_OVERSHOT * (self.at.score @ step):
            self._widest = length / 2
        self.at, self._radius = new, min(2 * self._radius, self._widest)

    def _compare_values(
        self, new: Evaluation, gain: float, remaining: float, length: float
    ) -> None:
        if new.height < self.at.height and gain > _ROUNDING_GAIN:
            # A step along a curved ridge lands beside it. See whether the next one recovers.
            new = self._evaluate(self.steps.propose(new, self._radius / 4)[0]) or new
        achieved = new.height - self.at.height
        by_rounding = gain < _ROUNDING_GAIN and achieved < 0
        if by_rounding and self.steps.propose(new, WIDEST_STEP)[1] < remaining / 2:
            achieved = gain  # The values differ by rounding, and the scores still show the way.
        self._stalled = self._stalled + 1 if achieved < _STALLED_SHARE * remaining else 0
        if achieved > 0:
            self.at = new
        poor = achieved < _POOR_SHARE * gain
        self._radius = length / 3 if poor else min(2 * self._radius, WIDEST_STEP)

    def optimum(self, theta: Floats, remaining: float, tol: float) -> Optimum:
        """The result. The last step, to `theta`, is taken unseen if it is short and negligible."""
        steps, at = self.steps, self.at
        converged = remaining < max(tol, _HARMLESS_DISTANCE) ** 2 / 2
        if remaining >= tol**2 / 2 or not converged or steps.length(at.theta, theta) > SHORT_STEP:
            theta = at.theta
        low, high = np.isclose(steps.bounds, theta, rtol=0, atol=1e-6)
        unbounded = steps.propose(at, WIDEST_STEP, bounded=False)[1] if low.any() else 0.0
        on_bound = high | low & (bool(unbounded > remaining + _SIGNIFICANT_GAIN) | ~steps.linear)
        curvature = steps.curvature(at.information)
        return Optimum(theta, at, self.n_iter, converged, on_bound, curvature, steps.secants)


def fisher_scoring(
    objective: Objective,
    entries: Sequence[Parameter],
    theta: Floats,
    tol: float,
    max_iter: int = 100,
    sharpen: Callable[[Evaluation], Evaluation] | None = None,
    secants: Secants = (),
    beside: Optimum | None = None,
) -> Optimum:
    """Climb from `theta` until a step would be under `tol` standard errors long.

    `entries` give the bounds and the roles of `theta`. `sharpen` makes the latest
    evaluation, and so the later ones, more accurate. It is called once, near the top.
    `secants` are those of a climb on a similar objective. `beside` is the top of another
    climb on this one, and is returned as soon as this climb heads for it.
    """
    climb = _Climb(objective, Steps(entries, secants), theta)
    while True:
        theta, remaining = climb.steps.propose(climb.at, WIDEST_STEP)
        if sharpen and remaining < max(_NEAR_TOP_GAIN, tol**2 / 2):
            climb.at, sharpen = sharpen(climb.at), None
        elif remaining < tol**2 / 2 or climb.stuck or climb.n_iter >= max_iter:
            return climb.optimum(theta, remaining, tol)
        elif beside is not None and _heads_for(beside, theta, climb.at):
            return beside
        else:
            climb.step(theta, remaining)
