"""The text of `summary()`."""

import re
from collections.abc import Sequence
from textwrap import fill

import numpy as np
from scipy.special import ndtri
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.geometry._sites import Sites
from skcovprec.inference.gaussian._microergodic import log_microergodic
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.kernels._parameters import Parameter, parameters

Z95 = float(ndtri(0.975))
_REPLICATES_SHOWN = 5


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


def parameter_table(
    kernel: Kernel, cov: Floats, probe_cov: Floats | None, reaches: dict[int, Floats] | None = None
) -> list[str]:
    return estimates_table(parameters(kernel), kernel.theta, cov, probe_cov, reaches)


def estimates_table(
    entries: Sequence[Parameter],
    estimates: Floats,
    cov: Floats,
    probe_cov: Floats | None,
    reaches: dict[int, Floats] | None = None,
) -> list[str]:
    """Estimates with intervals that are cut at the bounds of `theta`.

    They are symmetric in it, but for the entries that have their own `reaches` down and up.
    """
    errors = np.sqrt(cov.diagonal())
    noise = np.zeros_like(errors) if probe_cov is None else np.sqrt(probe_cov.diagonal())
    rows = [["parameter", "estimate", "95% from", "to", "s.e. of theta", "probe error", ""]]
    each = zip(entries, estimates, (p.bounds for p in entries), errors, noise, strict=True)
    for j, (p, theta, bounds, error, probes) in enumerate(each):
        reach = Z95 * np.hypot(error, probes)
        # The likelihood is nearly quadratic in a small nugget itself, not in its logarithm.
        upwards = np.log1p(reach) if p.role == "nugget" and reach > Z95 else reach
        downwards = -np.log(max(1 - reach, 1e-300)) if p.role == "nugget" else reach
        downwards, upwards = (reaches or {}).get(j, (downwards, upwards))
        ends = np.clip([theta - downwards, theta + upwards], *bounds)
        on_bound = np.isclose(bounds, theta, rtol=0, atol=1e-6).any()
        values = [f"{p.value(x):.6g}" for x in (theta, *ends)]
        rows.append(
            [p.name, *values, f"{error:.2g}", f"{probes:.2g}", "at bound" if on_bound else ""]
        )
    return aligned_table([row if probe_cov is not None else row[:5] + row[6:] for row in rows])


def microergodic_lines(kernel: Kernel, sites: Sites, cov: Floats) -> list[str]:
    """What the data determine of a Matérn even if they cannot tell its variance from its range."""
    value, error = log_microergodic(kernel, sites, cov)
    if np.isnan(value):
        return []
    with np.errstate(over="ignore"):
        estimate, low, high = np.exp(value + Z95 * error * np.array([0, -1, 1]))
    return [
        "",
        f"microergodic variance * (sqrt(2 nu) / length_scale)^(2 nu): {estimate:.6g} "
        f"(95% from {low:.6g} to {high:.6g})",
    ]


def trend_table(names: Sequence[str], coef: Floats, cov: Floats) -> list[str]:
    """Coefficients, one column of `coef` per replicate, with their intervals."""
    rows = [["mean", "estimate", "95% from", "to"]]
    for k, column in enumerate(coef.T[:_REPLICATES_SHOWN]):
        for name, value, variance in zip(names, column, cov.diagonal(), strict=True):
            ends = value + Z95 * np.sqrt(variance) * np.array([0, -1, 1])
            label = name if coef.shape[1] == 1 else f"{name} (y[:, {k}])"
            shown = [f"{x:.6g}" for x in ends] if value or variance else ["dropped", "", ""]
            rows.append([label, *shown])
    more = ["The other replicates are in trend_coef_."] if coef.shape[1] > _REPLICATES_SHOWN else []
    return aligned_table(rows) + more


def trend_lines(fit: Fit, coef: Floats) -> list[str]:
    trend = fit.posterior.data.trend
    if not trend.terms:
        return []
    to_user = trend.to_user_units()
    cov = to_user @ fit.posterior.trend.coef_cov @ to_user.T
    return ["", *trend_table(trend.names, np.atleast_2d(coef).T, cov)]


def heading(name: str, fit: Fit, likelihood: tuple[float, float], restricted: bool) -> list[str]:
    """`likelihood` is a value and its standard error."""
    sites, (value, error) = fit.posterior.data.sites, likelihood
    layout = f" on a {' x '.join(map(str, sites.grid.shape))} grid" if sites.grid else ""
    objective = "restricted log-likelihood" if restricted else "log-likelihood"
    return [
        f"{name}: {len(sites):,} sites{layout}, solver {fit.solver.name}",
        f"kernel: {fit.kernel}",
        f"{objective}: {value:.4f}" + (f" ± {error:.2g}" if error > 0 else ""),
        convergence(fit.optimum) if fit.optimum else "the kernel was not estimated",
    ]


def convergence(optimum: Optimum) -> str:
    return f"{'converged' if optimum.converged else 'NOT converged'} in {optimum.n_iter} steps"


def listed(title: str, items: Sequence[str]) -> list[str]:
    """A blank line, the title and a bullet for each item; or nothing if there are none."""
    bullets = [fill(item, 88, initial_indent="- ", subsequent_indent="  ") for item in items]
    return ["", title, *bullets] if items else []


def items_under(title: str, text: str) -> list[str]:
    """Those that `listed` has put into the text under this title, each once."""
    lists = re.findall(rf"^{re.escape(title)}\n((?:[- ] .*\n?)+)", text, re.MULTILINE)
    items = (item for found in lists for item in re.split(r"^- ", found, flags=re.MULTILINE)[1:])
    return list(dict.fromkeys(" ".join(item.split()) for item in items))
