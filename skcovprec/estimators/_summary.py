"""The text of `summary()`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._typing import Floats
from skcovprec.kernels._parameters import parameters

Z95 = float(ndtri(0.975))


class Report(str):
    """A string that a notebook or prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def aligned_table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def parameter_table(kernel: Kernel, cov: Floats, probe_cov: Floats | None) -> list[str]:
    """Estimates with intervals that are symmetric in `theta` and cut at its bounds."""
    errors = np.sqrt(cov.diagonal())
    noise = np.zeros_like(errors) if probe_cov is None else np.sqrt(probe_cov.diagonal())
    rows = [["parameter", "estimate", "95% from", "to", "s.e. of theta", "probe error", ""]]
    for p, theta, bounds, error, probes in zip(
        parameters(kernel), kernel.theta, kernel.bounds, errors, noise, strict=True
    ):
        reach = Z95 * np.hypot(error, probes)
        # The likelihood is nearly quadratic in a small nugget itself, not in its logarithm.
        upwards = np.log1p(reach) if p.role == "nugget" and reach > Z95 else reach
        ends = np.clip([theta - reach, theta + upwards], *bounds)
        on_bound = np.isclose(bounds, theta, rtol=0, atol=1e-6).any()
        values = [f"{p.value(x):.6g}" for x in (theta, *ends)]
        rows.append([p.name, *values, f"{error:.2g}", f"{probes:.2g}", "at bound" * bool(on_bound)])
    return aligned_table([row if probe_cov is not None else row[:5] + row[6:] for row in rows])


def trend_table(names: Sequence[str], coef: Floats, cov: Floats) -> list[str]:
    """Coefficients, one column of `coef` per replicate, with their intervals."""
    rows = [["mean", "estimate", "95% from", "to"]]
    for k, column in enumerate(coef.T[:5]):
        for name, value, variance in zip(names, column, cov.diagonal(), strict=True):
            ends = value + Z95 * np.sqrt(variance) * np.array([0, -1, 1])
            label = name if coef.shape[1] == 1 else f"{name} (y[:, {k}])"
            rows.append([label, *(f"{x:.6g}" for x in ends)])
    return aligned_table(rows) + ["The other replicates are in trend_coef_."] * (coef.shape[1] > 5)
