"""From the `solver` parameter to a solver."""

from sklearn.base import clone

from skcovprec.solvers._cholesky import CholeskySolver, CholmodSolver
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._fft import FFTSolver
from skcovprec.solvers._pcg import PCGSolver

SOLVERS: dict[str, type[Solver]] = {
    "dense": DenseSolver,
    "pcg": PCGSolver,
    "fft": FFTSolver,
    "cholesky": CholeskySolver,
    "cholmod": CholmodSolver,
}


def make_solver(choice: str | Solver, able: tuple[str, ...], **settings: object) -> Solver:
    """A fresh solver. `settings` fill those of its parameters that are None or "auto".

    `able` names the built-in solvers that can serve the caller.
    """
    if isinstance(choice, str) and choice not in able:
        raise ValueError(
            f"solver={choice!r} cannot serve this estimator's covariance matrix. "
            f"These can: {', '.join(map(repr, ('auto', *able)))}."
        )
    solver = SOLVERS[choice]() if isinstance(choice, str) else clone(choice)
    own = solver.get_params(deep=False)
    unset = (name for name, value in own.items() if value is None or str(value) == "auto")
    given = {name: value for name, value in settings.items() if str(value) != "auto"}
    return solver.set_params(**{name: given[name] for name in unset if name in given})
