"""The sums over rows of a filter from which Vecchia's likelihood follows."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats


@dataclass(frozen=True, eq=False)
class FilterSums:
    """For columns x, and the diagonal C that says how often each row of F counts.

    `products` are (F x)ᵀ C F x, then (F x)ᵀ C Fⱼ x for each derivative. `logdet` is
    log det (FᵀF)⁻¹, then its derivatives. `observed` has, for each column, the terms of the
    likelihood's curvature that are squares. If the column follows the model, their expectation is
    the `information`.
    """

    products: Floats
    logdet: Floats
    information: Floats
    observed: Floats | None = None

    @classmethod
    def of(
        cls, white: Floats, diagonal: Floats, slopes: Floats, counts: Floats, information: Floats
    ) -> "FilterSums":
        """`white` has F x and each Fⱼ x. `slopes` are those of the logarithm of `diagonal`."""
        by_column = np.ascontiguousarray(white.transpose(2, 0, 1))
        filtered = by_column[:, 0]
        products = np.moveaxis(by_column @ (filtered * counts).T, 0, 2)
        parts = by_column[:, 1:], filtered[:, None] * slopes
        observed = np.add(*((x * counts) @ x.swapaxes(1, 2) for x in parts))
        logdet = -2 * np.r_[np.log(diagonal) @ counts, slopes @ counts]
        return cls(products, logdet, information, observed)

    def __add__(self, other: "FilterSums") -> "FilterSums":
        """The sums over the rows of both."""
        observed = None
        if self.observed is not None and other.observed is not None:
            observed = self.observed + other.observed
        return FilterSums(
            self.products + other.products,
            self.logdet + other.logdet,
            self.information + other.information,
            observed,
        )
