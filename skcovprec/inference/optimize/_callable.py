"""Maximising a likelihood with an optimiser of the user's, called as scikit-learn calls it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference.optimize._objective import Objective, Optimum
from skcovprec.kernels._covariance import SingularCovariance


def maximise_with(
    optimizer: Callable[..., Any], objective: Objective, theta: Floats, bounds: Floats
) -> Optimum:
    """`optimizer(obj_func, initial_theta, bounds)` minimises, and returns `theta` and its value."""
    n_calls = 0

    def negated(theta: Floats, eval_gradient: bool = True) -> Any:
        nonlocal n_calls
        n_calls += 1
        try:
            at = objective(np.array(theta, dtype=float))
        except SingularCovariance:
            return (np.inf, np.zeros(len(theta))) if eval_gradient else np.inf
        return (-at.height, -at.score) if eval_gradient else -at.height

    found = np.asarray(optimizer(negated, theta.copy(), bounds=bounds)[0], dtype=float)
    if found.shape != theta.shape or not np.isfinite(found).all():
        raise ValueError(
            f"optimizer must return {len(theta)} finite values of theta, and the minimum. Its "
            f"first result was {found}."
        )
    on_bound = np.isclose(bounds.T, found, rtol=0, atol=1e-6).any(axis=0)
    return Optimum(found, objective(found), n_calls, True, on_bound)
