"""Markov chains as a user reads them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.inference.periodic._chain_diagnostics import effective_sample_size, r_hat
from skcovprec.kernels._parameters import parameters

_LEAST_ESS, _MOST_R_HAT = 100, 1.05


@dataclass(frozen=True, eq=False)
class ChainReport:
    """Each parameter's `draws` in its own units, of shape (chains, draws), and their quality."""

    draws: dict[str, Floats]
    ess: dict[str, float]
    r_hat: dict[str, float]

    @classmethod
    def of(cls, kernel: Kernel, thetas: Floats) -> Self:
        each = zip(parameters(kernel), np.moveaxis(thetas, -1, 0), strict=True)
        draws = {p.name: np.vectorize(p.value)(values) for p, values in each}
        ess = {name: effective_sample_size(x) for name, x in draws.items()}
        return cls(draws, ess, {name: r_hat(x) for name, x in draws.items()})

    @property
    def mixed(self) -> bool:
        enough = all(size >= _LEAST_ESS for size in self.ess.values())
        return enough and all(value <= _MOST_R_HAT for value in self.r_hat.values())

    def unmixed(self) -> list[str]:
        message = (
            f"The chains have not mixed: the least effective sample size is "
            f"{min(self.ess.values()):.0f} ({_LEAST_ESS} are needed) and the largest R-hat "
            f"{max(self.r_hat.values()):.3f} ({_MOST_R_HAT} is allowed). Raise n_draws, or "
            "leave less to impute with a smaller tau or a larger spacing."
        )
        return [] if self.mixed else [message]

    def table(self) -> list[str]:
        rows = [["posterior", "median", "2.5%", "97.5%", "effective size", "R-hat"]]
        for name, draws in self.draws.items():
            quantiles = (f"{x:.6g}" for x in np.quantile(draws, [0.5, 0.025, 0.975]))
            rows.append([name, *quantiles, f"{self.ess[name]:.0f}", f"{self.r_hat[name]:.3f}"])
        return aligned_table(rows)

    def to_xarray(self) -> Any:
        """With the names of the dimensions that ArviZ looks for."""
        dims, shape = ("chain", "draw"), next(iter(self.draws.values())).shape
        return optional("xarray").Dataset(
            {name: (dims, draws.copy()) for name, draws in self.draws.items()},
            dict(zip(dims, map(np.arange, shape), strict=True)),
            {"inference_library": "skcovprec"},
        )
