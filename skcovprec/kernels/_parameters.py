"""What each entry of a kernel's `theta` means."""

from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats

_ROLES = {
    "constant_value": "variance",
    "noise_level": "nugget",
    "length_scale": "length",
    "angle": "angle",
}


@dataclass(frozen=True)
class Parameter:
    """One entry of `theta`: element `index` of `size` in the hyperparameter `path`."""

    path: str
    index: int
    size: int

    @property
    def own_name(self) -> str:
        return self.path.rpartition("__")[2]

    @property
    def name(self) -> str:
        return self.path if self.size == 1 else f"{self.path}[{self.index}]"

    @property
    def role(self) -> str:
        """One of "variance", "nugget", "length", "angle" and "shape"."""
        return _ROLES.get(self.own_name, "shape")

    def value(self, theta: float) -> float:
        """`theta` in the user's units."""
        with np.errstate(over="ignore"):
            return float(np.degrees(theta) if self.role == "angle" else np.exp(theta))


def parameters(kernel: sk.Kernel) -> list[Parameter]:
    """The entries of `kernel.theta`, in order."""
    free = (h for h in kernel.hyperparameters if not h.fixed)
    return [Parameter(h.name, i, h.n_elements) for h in free for i in range(h.n_elements)]


def scale_direction(kernel: sk.Kernel) -> tuple[Floats, bool]:
    """The direction in `theta` that scales the covariance, and whether it scales all of it."""
    if isinstance(kernel, sk.KernelOperator):
        (a, all_a), (b, all_b) = scale_direction(kernel.k1), scale_direction(kernel.k2)
        if isinstance(kernel, sk.Sum):
            return np.r_[a, b], all_a and all_b
        first = all_a or (a.any() and not all_b)
        return np.r_[a * first, b * (not first)], all_a or all_b
    scales = isinstance(kernel, sk.ConstantKernel | sk.WhiteKernel) and kernel.n_dims == 1
    return np.full(kernel.n_dims, float(scales)), scales
