"""Signs that a fit, or its error bars, should not be taken at face value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.report._overview import across_half
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._parameters import Parameter, parameters
from skcovprec.kernels._translate import translate

_SIMPLER_KERNEL = "a nugget (WhiteKernel), a rougher or simpler kernel, or narrower bounds"
_VALUES_PER_PARAMETER = 20
_LONG_CORRELATION = 0.05  # A range is long if the correlation across half of the data exceeds this.
_VAGUE_SHAPE = 0.2  # A shape is vague if the standard error of its logarithm exceeds this.


class BoundWarning(ConvergenceWarning):
    """A bound holds back the estimate of `parameter`."""

    def __init__(self, message: str, parameter: str = "") -> None:
        super().__init__(message)
        self.parameter = parameter


def unconverged(optimum: Optimum, kernel: Any, remedy: str = _SIMPLER_KERNEL) -> list[str]:
    message = f"The fit did not converge in {optimum.n_iter} steps; it stopped at {kernel}."
    return [] if optimum.converged else [f"{message} Try {remedy}."]


def on_bounds(
    optimum: Optimum, entries: Sequence[Parameter], remedy: str = "rescale the data"
) -> list[Warning]:
    """`entries` are the first of those of the `optimum`."""
    return [
        BoundWarning(
            f"The estimate of {p.name} is at its bound {p.value(theta):.3g}. A better one may lie "
            f"beyond it. Widen {p.path.rpartition('.')[2]}_bounds, or {remedy}.",
            p.name,
        )
        for p, theta, held in zip(entries, optimum.theta, optimum.on_bound, strict=False)
        if held
    ]


def too_few_values(fit: Fit, restricted: bool) -> list[str]:
    """`std` takes the estimates as the truth, which costs coverage in a small sample."""
    data, p = fit.posterior.data, fit.kernel.n_dims
    (n, k), q = data.values.shape, data.basis.shape[1]
    # Unless the likelihood is restricted, each coefficient of the trend shrinks the variance too.
    if n * k >= _VALUES_PER_PARAMETER * p + 5 * q * k * (not restricted):
        return []
    return [
        f"Only {n * k} values estimate {p} parameter(s) of the kernel and {q * k} of the mean. The "
        "error bars take the kernel as known, so they are too narrow. Give more rows, or a "
        "kernel with fewer free parameters."
    ]


def too_long_a_range(
    fit: Fit, spared: str = "Predictions and the microergodic parameter"
) -> list[str]:
    """A bounded region cannot tell a long range from a large variance."""
    sites, roles = fit.posterior.data.sites, {p.role for p in parameters(fit.kernel)}
    covariance = translate(fit.kernel, sites.axes).stationary
    if covariance is None or not {"variance", "length"} <= roles:
        return []
    field = Covariance(tuple(term for term in covariance.terms if term.factors))
    across = across_half(field, sites)
    if sites.axes.extent or not across > _LONG_CORRELATION * field.variance:
        return []
    return [
        f"The correlation across half of the data is {across / field.variance:.2f}, so they cannot "
        "tell the variance from the range, and the intervals of those two are unreliable. "
        f"{spared} do not suffer from that."
    ]


def vague_shape(kernel: Kernel, theta_cov: Floats) -> list[str]:
    """A smoothness trades against the range and the nugget along a curve, not along a line."""
    each = zip(parameters(kernel), np.sqrt(theta_cov.diagonal()), strict=True)
    names = (p.name for p, error in each if p.role == "shape" and error > _VAGUE_SHAPE)
    vague = dict.fromkeys(name.rpartition("__")[2] for name in names)
    message = (
        f"The data say little about the kernel's {' and '.join(vague)}, so the likelihood is far "
        "from quadratic, and the parameters' intervals hold less often than they state. Fix the "
        "shape to get reliable ones. Predictions do not suffer from that."
    )
    return [message] if vague and kernel.n_dims > 1 else []
