"""A trend that can fit some rows perfectly, and the weak prior that then keeps it finite."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations

PRIOR_STD = 2.5
"""Of a term's effect on the field, in the link's units, if the trend separates the data."""

_INTERCEPT_STD = 10.0
_NEWTON_STEPS = 25  # A logistic regression that has an estimate converges in under half of these.


def separates(basis: Floats, pulls: Floats) -> bool:
    """Whether a change of the trend moves some rows as they pull, and no row otherwise.

    Such a change keeps the rows that do not pull in place. Among those changes, a logistic
    regression on the pulls has no estimate just if there is one.
    """
    if not (basis.shape[1] and pulls.any()):
        return False
    held = basis[pulls == 0]
    free = np.eye(basis.shape[1])
    if len(held):
        free = null_space(np.vstack([np.linalg.qr(held, mode="r"), 0 * free]), rcond=1e-9)
    signed = (basis[pulls != 0] @ free) * pulls[pulls != 0, None]
    margins = np.zeros(len(signed))
    for _ in range(_NEWTON_STEPS if signed.size else 0):
        misses = expit(-margins)
        curvature = signed.T @ (signed * (misses * (1 - misses))[:, None])
        step = signed @ np.linalg.lstsq(curvature, signed.T @ misses, rcond=1e-15)[0]
        margins += step
        if np.abs(step).max() < 1e-3:
            return False
    return bool(signed.size)


def weak_prior(data: Observations, one_sided: bool) -> Floats:
    """The precision of coefficients of the basis × √n.

    A term's effect is that across its two values, or else across two of its standard deviations.
    The intercept is held as firmly only if all the rows are `one_sided`.
    """
    to_basis = data.trend.to_basis[data.trend.kept]
    to_terms = to_basis * np.sqrt(len(data.basis))
    sizes = np.empty(len(to_terms))
    for k, column in enumerate((data.basis @ np.linalg.inv(to_basis)).T):
        span = np.ptp(column)
        two_valued = np.all(np.minimum(column - column.min(), column.max() - column) < 1e-9 * span)
        sizes[k] = (span if two_valued else 2 * column.std()) / PRIOR_STD
        if span < 1e-9 * np.abs(column).max():
            sizes[k] = abs(column[0]) / (PRIOR_STD if one_sided else _INTERCEPT_STD)
    root = sizes[:, None] * to_terms
    return root.T @ root
