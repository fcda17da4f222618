"""What each entry of `theta` means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats

Role = Literal["variance", "nugget", "length", "angle", "shape"]
"""What a parameter does, which decides its starting values, its steps and its interval."""


@dataclass(frozen=True)
class Transform:
    """The maps from a parameter's value to its entry of `theta`, and back."""

    to_theta: Callable[[Any], Any]
    to_value: Callable[[Any], Any]


LOGARITHM = Transform(np.log, np.exp)
RADIANS = Transform(np.radians, np.degrees)


@dataclass(frozen=True)
class Meaning:
    """What the owner of a parameter declares about it."""

    role: Role
    transform: Transform = LOGARITHM


LENGTH, ANGLE, SHAPE = Meaning("length"), Meaning("angle", RADIANS), Meaning("shape")

# scikit-learn's kernels declare nothing, but their names are part of its interface.
_IN_SCIKIT_LEARN = {
    "constant_value": Meaning("variance"),
    "noise_level": Meaning("nugget"),
    "length_scale": LENGTH,
}


@dataclass(frozen=True)
class Parameter:
    """One entry of `theta`: element `index` of the `size` that are called `path`.

    It may belong to a kernel, to the noise, or to anything else that a likelihood depends on.
    `bounds` are on the scale of `theta`.
    """

    path: str
    role: Role
    bounds: tuple[float, float]
    transform: Transform = LOGARITHM
    index: int = 0
    size: int = 1

    @property
    def own_name(self) -> str:
        return self.path.rpartition("__")[2]

    @property
    def name(self) -> str:
        return self.path if self.size == 1 else f"{self.path}[{self.index}]"

    def value(self, theta: float) -> float:
        """`theta` in the user's units."""
        with np.errstate(over="ignore"):
            return float(self.transform.to_value(theta))


def meaning(kernel: sk.Kernel, path: str) -> Meaning:
    """What the part of `kernel` that has the hyperparameter `path` declares about it."""
    *parts, name = path.split("__")
    owner = reduce(lambda whole, part: getattr(whole, part, whole), parts, kernel)
    return getattr(owner, "_meanings", _IN_SCIKIT_LEARN).get(name, SHAPE)


def parameters(kernel: sk.Kernel) -> list[Parameter]:
    """The entries of `kernel.theta`, in order."""
    found, bounds = [], iter(kernel.bounds.tolist())
    for h in (h for h in kernel.hyperparameters if not h.fixed):
        declared = meaning(kernel, h.name)
        for index, (low, high) in zip(range(h.n_elements), bounds, strict=False):
            limits, size = (low, high), h.n_elements
            found.append(Parameter(h.name, declared.role, limits, declared.transform, index, size))
    return found


def values_named(kernel: sk.Kernel, name: str) -> list[float]:
    """Those of the free parameters that their own part of `kernel` calls `name`, in order."""
    each = zip(parameters(kernel), kernel.theta, strict=True)
    return [p.value(theta) for p, theta in each if p.own_name == name]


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
