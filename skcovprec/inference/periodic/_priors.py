"""The prior density of a kernel's `theta`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._parameters import Parameter, parameters


class Prior:
    """Independent priors, cut off at the kernel's bounds.

    `given` maps names of parameters to distributions in the user's units. The others follow
    Guinness and Fuentes (2014, section 5), with `extent` as the unit of length.
    """

    def __init__(self, kernel: Kernel, given: Mapping[str, Any] | None, extent: float) -> None:
        self._entries, self._given, self._extent = parameters(kernel), dict(given or {}), extent
        self.bounds = kernel.bounds.T
        names = [p.name for p in self._entries]
        for name, distribution in self._given.items():
            if name not in names:
                raise ValueError(
                    f"priors names {name!r}, which is not a free parameter of the kernel. "
                    f"These are: {', '.join(names)}."
                )
            if not hasattr(distribution, "logpdf"):
                raise ValueError(
                    f"The prior of {name} must have a logpdf method, like scipy.stats.gamma(2); "
                    f"got {distribution!r}."
                )

    def _term(self, p: Parameter, theta: float) -> float:
        if p.name in self._given:
            return float(self._given[p.name].logpdf(p.value(theta))) + theta * (p.role != "angle")
        if p.role in ("variance", "angle"):
            return 0.0
        if p.role == "nugget":  # Flat in the standard deviation, which keeps it proper at zero.
            return theta / 2
        if p.own_name == "power":
            return theta
        return theta - 2 * float(
            np.log1p(np.exp(theta) / (self._extent if p.role == "length" else 2))
        )

    def __call__(self, theta: Floats) -> float:
        """The logarithm, up to a constant."""
        if np.any((theta < self.bounds[0]) | (theta > self.bounds[1])):
            return -np.inf
        return sum(map(self._term, self._entries, theta.tolist()))

    def allowed_near(self, theta: Floats) -> Floats:
        """`theta`, with each entry that its prior excludes moved to the nearest that it allows."""
        theta = theta.copy()
        for j, p in enumerate(self._entries):
            if not np.isfinite(self._term(p, theta[j])):
                trials = np.linspace(self.bounds[0, j], self.bounds[1, j], 4001)
                if median := getattr(self._given[p.name], "median", None):
                    trials = np.append(trials, p.transform.to_theta(median()).clip(*p.bounds))
                nearest = trials[np.argsort(np.abs(trials - theta[j]))]
                found = next((x for x in nearest if np.isfinite(self._term(p, x))), None)
                if found is None:
                    raise ValueError(
                        f"The prior of {p.name} is zero within its bounds. Widen {p.path}_bounds."
                    )
                theta[j] = found
        return theta
