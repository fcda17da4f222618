"""The Taylor polynomials of (1 + λ)^α that are the precision of a field."""

import numpy as np

from skcovprec._runtime._typing import Floats


def binomial_series(alpha: float, order: int) -> Floats:
    """a₀ to a_K (Roininen et al., eq. 9)."""
    k = np.arange(order)
    return np.cumprod(np.r_[1.0, (alpha - k) / (k + 1)], dtype=np.float64)


def is_valid(alpha: float, order: int, n_axes: int) -> bool:
    """Whether the polynomial is positive (Lemma 4.2), and grows enough for a finite variance.

    The last coefficient must be positive. For a whole α the series ends, and is exact.
    """
    last = binomial_series(alpha, order)[-1]
    return bool(order > n_axes / 2 and last >= 0)


def orders_up_to(alpha: float, n_axes: int, highest: int) -> list[int]:
    """The valid orders."""
    return [order for order in range(1, highest + 1) if is_valid(alpha, order, n_axes)]


def require_valid(alpha: float, order: int, n_axes: int) -> None:
    """Refuse an invalid order, with the valid ones."""
    if not is_valid(alpha, order, n_axes):
        valid = ", ".join(map(str, orders_up_to(alpha, n_axes, int(alpha) + 5)))
        raise ValueError(
            f"order={order} gives no valid field for α = ν + d/2 = {alpha:g} in {n_axes} "
            "dimension(s): the order must exceed d/2, and the last Taylor coefficient must not be "
            f"negative. The valid orders are {valid}, ..."
        )


def valid_spans(order: int, n_axes: int) -> list[tuple[float, float]]:
    """The intervals of α on which `order` is valid."""
    if order <= n_axes / 2:
        return []
    return [(order - 1.0, np.inf), *((top - 1.0, float(top)) for top in range(order - 2, 0, -2))]
