"""The numbers that are mapped at each place, read from its predictive distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Logarithm, Warp
from skcovprec.inference.prediction._predictive import Predictive
from skcovprec.inference.prediction._warped import WarpedNormal


def in_value_units(field: Predictive, warp: Warp | None) -> Predictive:
    return field if warp is None else WarpedNormal(warp, field)


@dataclass(frozen=True)
class Statistics:
    """The mean, the std, the quantile at each of `levels` and the chance above each threshold.

    With `log`, the model is of logarithms that the caller took, and they are undone.
    """

    levels: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    log: bool = False

    def __len__(self) -> int:
        return 2 + len(self.levels) + len(self.thresholds)

    def of(self, field: Predictive, warp: Warp | None) -> Floats:
        """A row for each statistic, from the Gaussian `field` of the values after `warp`."""
        values = in_value_units(field, Logarithm() if self.log else warp)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [*values.moments(), values.quantiles(np.array(self.levels))[:, 0]]
            columns += [values.exceedance(np.array(x)) for x in self.thresholds]
        if not np.isfinite(columns[1]).all():
            raise ValueError(
                "The back-transform overflows, because some places are far outside the data or "
                "their covariates. Leave them out, or use a simpler trend."
            )
        return np.hstack(columns).T

    def at_observed(self, values: Any) -> Any:
        """The statistics of cells that are known, along a new first axis. Gaps get NaN."""
        rows = [values, np.zeros_like(values), *(values for _ in self.levels)]
        rows += [values > x for x in self.thresholds]
        return np.where(np.isfinite(values), np.stack(rows), np.nan).astype(values.dtype)
