"""Values of which only a limit is known: those under a limit of detection, or on a bound."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from skcovprec._runtime._typing import Floats, Ints

_MOST_ROWS = 20_000  # From which a variance is judged.


@dataclass(frozen=True, eq=False)
class Limits:
    """For each row, on the scale of the field: what was reported, and its known error variance.

    `sides` is -1 where the true value is at most `values`, +1 where it is at least that, and 0
    where it was measured. Gaussian algebra takes a working value and a working error in place of
    each limit. `variance` is that of the true values, which the reported ones understate.
    """

    sides: Floats
    values: Floats
    noise: Floats
    variance: float

    @classmethod
    def of(cls, sides: Floats, values: Floats, noise: Floats) -> "Limits":
        """With the variance of Tobin's model, in which the rows are independent."""
        if abs(sides.sum()) == len(sides):
            raise ValueError(
                "Every value is censored on the same side, so they have no known level."
            )
        spread = values.std() or 1.0
        ranked = np.lexsort([sides, values])[:: 1 + len(values) // _MOST_ROWS]
        side, y = sides[ranked], (values[ranked] - values.mean()) / spread

        def misfit(x: Floats) -> float:
            z = (x[0] - y) * np.exp(-x[1])
            each = np.where(side, -log_ndtr(side * z), z**2 / 2 + x[1])
            return float(each.sum() + x[1] ** 2 / 2)  # The last term gives an indicator a scale.

        log_std = minimize(misfit, np.zeros(2), tol=1e-3).x[1]
        return cls(sides, values, noise, float(spread * np.exp(log_std)) ** 2)

    def take(self, rows: Ints) -> "Limits":
        return Limits(self.sides[rows], self.values[rows], self.noise[rows], self.variance)

    def scored_range(self) -> tuple[Floats, Floats]:
        """For each row, the values that a prediction is scored over: those within its limits.

        A row that was measured has the nearest limits of the others, as it could have had.
        """
        ends = []
        for side in -1, 1:
            mirrored = -side * self.values
            known = np.r_[-np.inf, np.unique(mirrored[self.sides == side])]
            ends.append(-side * known[np.searchsorted(known, mirrored, "right") - 1])
        return ends[0], ends[1]
