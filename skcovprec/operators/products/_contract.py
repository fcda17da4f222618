"""What every product offers."""

from collections.abc import Callable, Sequence
from typing import Protocol

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance

ROUNDING = 8e-14
"""The tables that compiled loops read are accurate to this share of the variance."""


class FieldProduct(Protocol):
    """A way to multiply by covariances between fixed sets of points."""

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """Whether it can be kept for another covariance, whose entries may err by `tolerance`."""


Chooser = Callable[[Sites, Covariance, float, Floats | None], FieldProduct]
"""The fastest product for sites, a covariance and a tolerance, to any targets.

A product of a separable covariance gets those of its factors from one.
"""
