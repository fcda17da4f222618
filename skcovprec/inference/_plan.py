"""How a model is fitted, given the number of sites and the effort that is wanted."""

from dataclasses import dataclass
from enum import Enum

from skcovprec._runtime._sizes import DENSE_LIMIT, FEW_SITES, MOST_DENSE_SITES
from skcovprec.solvers._cases import is_dense

_DENSE_TRIAL = 60  # Up to this many sites, a dense likelihood is quicker than Vecchia's.
_MANY_SITES = 10_000  # Beyond this, each step that `thrifty` leaves out takes seconds.


class Effort(Enum):
    ESTIMATE = "the maximum of the likelihood, from several starts"
    MAP = "as near to it as a map can tell, from the estimate of a race"


@dataclass(frozen=True)
class Plan:
    """Every choice of method that follows from the size of a problem.

    `n_sites` counts the values of all variables. `solver` is the name that the user gave.
    """

    n_sites: int
    stationary: bool = True
    solver: str = "auto"

    @property
    def dense(self) -> bool:
        """Whether the final solves are by dense algebra."""
        return is_dense(self.solver, self.n_sites, self.stationary)

    @property
    def few(self) -> bool:
        """Whether dense algebra is so cheap that searches and folds use it, and compile nothing."""
        return self.n_sites <= FEW_SITES

    @property
    def dense_search(self) -> bool:
        """Whether the search from several starts is on the exact likelihood, not on Vecchia's."""
        return self.few or not self.stationary

    @property
    def dense_trial(self) -> bool:
        """The same for a candidate in a race, of which a rough estimate is enough."""
        return self.n_sites <= (_DENSE_TRIAL if self.stationary else MOST_DENSE_SITES)

    @property
    def exact_validation(self) -> bool:
        """Whether a row that is left out is kriged from all the others, not from neighbours."""
        return self.n_sites <= DENSE_LIMIT

    @property
    def thrifty(self) -> bool:
        """Whether a race and its winner leave out the steps that hardly change a map."""
        return self.n_sites > _MANY_SITES

    @property
    def many_digits(self) -> bool:
        """Whether a dense climb goes to the very top, or stops where an iterative one would."""
        return self.dense_search or self.solver == "dense"
