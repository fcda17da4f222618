"""Checking the paper's parameters."""

import numpy as np


def check_positive(**numbers: float) -> None:
    for name, value in numbers.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")


def check_field(alpha: float, n_dims: int) -> None:
    if n_dims not in (1, 2, 3):
        raise ValueError(f"The field must have 1, 2 or 3 dimensions, got {n_dims}.")
    if not n_dims / 2 < alpha < np.inf:
        raise ValueError(f"alpha is ν + d/2, so it must exceed {n_dims / 2:g}; got {alpha}.")
