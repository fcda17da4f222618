"""The result of estimating a kernel on a lattice, by whichever method."""

from dataclasses import dataclass

from skcovprec._runtime._typing import Floats
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.optimize._objective import Optimum, invert_information


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method found. `thetas` are the iterates whose average is `optimum.theta`."""

    optimum: Optimum | None
    thetas: Floats
    notes: tuple[str, ...] = ()
    theta_cov: Floats | None = None
    noise_cov: Floats | None = None

    @property
    def theta(self) -> Floats:
        return self.optimum.theta if self.optimum else self.thetas[0]


def kept(start: Optimum, note: str) -> Estimate:
    """The start itself, with the intervals of its own likelihood."""
    return Estimate(start, start.theta[None], (note,), invert_information(start.last.information))


def by_scoring(likelihood: GaussianLikelihood, start: Optimum) -> Estimate:
    """The maximum without imputation: exact with a direct solver, and else by random probes."""
    optimum = likelihood.maximise(start.theta, start.secants)
    notes: tuple[str, ...] = ()
    if likelihood.traces and (count := likelihood.traces.n_probes):
        notes = (
            f"Nothing was imputed: the score equations were solved with {count} random probes. "
            "Their error is listed apart, and is part of the intervals.",
        )
    return Estimate(optimum, optimum.theta[None], notes, noise_cov=likelihood.probe_cov())
