"""The exact score equations of several variables, with traces from random probes."""

from dataclasses import replace

from skcovprec._runtime._typing import Floats
from skcovprec.inference.cokriging._search import Top, tol_for
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.gaussian._exact import MOST_PROBED_STEPS, GaussianLikelihood
from skcovprec.inference.optimize._objective import Evaluation, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._coregional import Coregional
from skcovprec.operators._coregional_matrix import CoregionalMatrix
from skcovprec.solvers._contract import Solver

PROBED_TOL = (
    0.4  # In standard errors. The last step is taken unseen, and leaves about a third of that.
)


class ProbedLikelihood(GaussianLikelihood):
    """It takes the `theta` of a `ModelSpace`, and gives derivatives as `Coregional` has them."""

    matrix: CoregionalMatrix

    def __init__(self, variables: Variables, start: Top, solver: Solver) -> None:
        matrix = CoregionalMatrix(variables.samples, start.covariance, variables.data.noise)
        super().__init__(variables.data, start.space.kernels[0], matrix, solver, reml=False)
        self._space = start.space

    def covariance(self, theta: Floats) -> Coregional:
        return self._space.covariance(theta)

    def climb(self, start: Top) -> Top:
        """From the top of Vecchia's likelihood."""
        space = self._space
        latest: list[Evaluation] = []

        def objective(theta: Floats) -> Evaluation:
            latest[:] = [self(theta)]
            return space.chained(latest[0])

        def sharpen(_: Evaluation) -> Evaluation:
            return space.chained(self.with_full_traces(latest[0]))

        theta, tol = start.optimum.theta, tol_for(space, PROBED_TOL)
        limits = tol, MOST_PROBED_STEPS, sharpen, start.optimum.secants
        return replace(start, optimum=fisher_scoring(objective, space.entries, theta, *limits))

    def probes(self, top: Top) -> tuple[int, Floats]:
        """Their number, and what they add to the covariance of the estimate."""
        assert self.traces is not None and self.traces.covariance is not None
        at = top.optimum.last
        shift = invert_information(at.information) @ self._space.jacobian(at.theta).T / 2
        return self.traces.n_probes, shift @ self.traces.covariance @ shift.T
