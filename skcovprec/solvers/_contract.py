"""What the estimators ask of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from skcovprec._runtime._typing import Floats
from skcovprec.operators._covariance_matrix import CovarianceMatrix


@dataclass(frozen=True, eq=False)
class Traces:
    """The trace terms of the likelihood, where Kⱼ is the derivative of K in `theta[j]`.

    Attributes
    ----------
    values : ndarray of shape (p,)
        tr(K⁻¹ Kⱼ).
    information : ndarray of shape (p, p)
        ½ tr(K⁻¹ Kⱼ K⁻¹ Kₖ), or a positive semi-definite stand-in. It steers the optimiser
        and does not move the estimate.
    covariance : ndarray of shape (p, p) or None
        The covariance of `values` if they are a random estimate.
    n_probes : int
        How many random vectors that estimate took.
    products : ndarray of shape (p, n, k) or None
        From `solve_with_traces`: Kⱼ times the solution, if it came at no extra cost.
    """

    values: Floats
    information: Floats
    covariance: Floats | None = None
    n_probes: int = 0
    products: Floats | None = None


class Factorization(ABC):
    """Whatever a solver has prepared in order to work with one covariance matrix K.

    Attributes
    ----------
    iterative : bool
        Set it if a solve costs too much to make one per predicted point. Predictive
        variances then come from subsets of the data, and `logdet` is not asked for while
        fitting.
    """

    iterative = False

    def approximations(self) -> tuple[str, ...]:
        """Sentences for `summary()`, on where its results are not exact."""
        subsets = "Predictive std is a close upper bound, from subsets of the data."
        return (subsets,) if self.iterative else ()

    def field_variance(self, points: Floats) -> Floats | None:
        """The field's variance at `points` given the data, if there is a direct way to it."""
        return None

    def landmarks(self) -> Floats | None:
        """A few points at which the field says all that the data do, if there are such."""
        return None

    def explained(self, cross: Floats) -> Floats:
        """The variance that the data remove from each of k targets.

        `cross` has their covariances with the `landmarks`, or else the sites, in k columns.
        """
        return self.quadratic_forms(cross)

    @abstractmethod
    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        """K⁻¹ `rhs`, of shape (n, k). `guess` is a nearby solution, which may be ignored."""

    @abstractmethod
    def logdet(self) -> tuple[float, float]:
        """log det K, and its standard error (zero if it is exact)."""

    @abstractmethod
    def traces(self) -> Traces:
        """The trace terms."""

    @abstractmethod
    def draw(self, normals: Floats) -> Floats:
        """R `normals`, of shape (n, k), for some R with R Rᵀ = K."""

    def solve_with_traces(self, rhs: Floats, guess: Floats | None) -> tuple[Floats, Traces]:
        """All that a step of a fit needs. Override it if the two are cheaper together.

        An iterative solver may give rougher results here. Near the end of a fit it is asked
        for `traces()`, and should keep to that accuracy in the steps after.
        """
        return self.solve(rhs, guess), self.traces()

    def trace_values(self) -> Floats:
        """tr(K⁻¹ Kⱼ). Override it if they are cheaper without the information."""
        return self.traces().values

    def information(self) -> Floats:
        """½ tr(K⁻¹ Kⱼ K⁻¹ Kₖ), accurate enough for standard errors."""
        return self.traces().information

    def quadratic_forms(self, rhs: Floats) -> Floats:
        """The diagonal of `rhs`ᵀ K⁻¹ `rhs`."""
        return np.einsum("ij,ij->j", rhs, self.solve(rhs))

    def inverse_diagonal(self, n: int) -> Floats | None:
        """The diagonal of K⁻¹ for leave-one-out, or None to take it from subsets of the data."""
        if self.iterative:
            return None
        starts = range(0, n, 256)
        units = (np.eye(n, min(256, n - start), -start) for start in starts)
        return np.concatenate([self.quadratic_forms(unit) for unit in units])


class Solver(BaseEstimator, ABC):
    """Settings for working with covariance matrices. Pass an instance as `solver=`.

    As in an estimator, the constructor only stores its arguments.
    """

    @property
    def name(self) -> str:
        """What `solver_` and `summary()` call it."""
        return type(self).__name__

    @abstractmethod
    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        """Prepare to work with `matrix`.

        Parameters
        ----------
        matrix : CovarianceMatrix
        previous : Factorization, default=None
            This solver's result for the same sites at nearby parameters. Orderings and
            solutions in it may be reused.

        Raises
        ------
        SingularCovariance
            If the matrix is not positive definite. A fit then takes a shorter step.
        """
