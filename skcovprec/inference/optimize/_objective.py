"""What an objective gives the optimiser, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.inference.data._priors import Prior


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An objective at one `theta`. `value` is None where only the score is affordable.

    `observed` is the information with the data's own errors in place of their expectations.
    """

    theta: Floats
    value: float | None
    score: Floats
    information: Floats
    observed: Floats | None = None

    @property
    def steering(self) -> Floats:
        """The curvature to step by. On rough real data, the information alone overshoots."""
        return self.information if self.observed is None else (self.information + self.observed) / 2

    @property
    def height(self) -> float:
        """`value`, of an objective that has one."""
        assert self.value is not None
        return self.value

    def with_prior(self, prior: Prior | None) -> "Evaluation":
        """That of the posterior density."""
        return self if prior is None else self.plus(*prior.terms(self.theta))

    def plus(self, value: float, score: Floats, curvature: Floats) -> "Evaluation":
        return Evaluation(
            self.theta,
            None if self.value is None else self.value + value,
            self.score + score,
            self.information + curvature,
            None if self.observed is None else self.observed + curvature,
        )


Objective = Callable[[Floats], Evaluation]


def resumed(objective: Objective, known: Evaluation) -> Objective:
    """`objective`, without repeating the evaluation that is `known`."""
    return lambda theta: known if np.array_equal(theta, known.theta) else objective(theta)


Secants = tuple[tuple[Floats, Floats], ...]
"""Recent steps, each with the fall of the score along it."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The estimate, the last evaluation (a negligible step from it), and how it went.

    `on_bound` marks the parameters that a bound holds back. A nugget that is as good as zero is
    not marked.
    `curvature` is the information, corrected by what the steps have shown.
    """

    theta: Floats
    last: Evaluation
    n_iter: int
    converged: bool
    on_bound: Bools
    curvature: Floats | None = None
    secants: Secants = ()


def invert_information(information: Floats) -> Floats:
    """The inverse, in which a direction that the data say nothing of has a huge variance."""
    scale = np.sqrt(information.diagonal().clip(min=1e-60))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = vectors / np.sqrt(values.clip(min=1e-13)) / scale[:, None]
    return root @ root.T
