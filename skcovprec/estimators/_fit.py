"""What an estimator's method finds."""

from dataclasses import dataclass

from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.solvers._contract import Solver


@dataclass(eq=False)
class Fit:
    """The fitted kernel, and the field given the data.

    `optimum` is None if the kernel was not estimated. `theta_cov` is None if it is left
    for `_theta_cov` to compute on demand. `notes` state each approximation made. `kriged_with`
    is the kernel of `posterior`, if that is not `kernel`.
    """

    kernel: Kernel
    posterior: Conditioned
    solver: Solver
    optimum: Optimum | None = None
    theta_cov: Floats | None = None
    probe_cov: Floats | None = None
    notes: tuple[str, ...] = ()
    kriged_with: Kernel | None = None
    prior: Prior | None = None

    @property
    def solved(self) -> Posterior:
        """`posterior`, of an estimator that kriges through a factorization."""
        assert isinstance(self.posterior, Posterior)
        return self.posterior
