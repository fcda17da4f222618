"""Independent errors, with a variance for each row of data."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import Covariance


@dataclass(frozen=True, eq=False)
class Noise:
    """The error variance of each row, and its derivatives.

    `slopes` is empty if the variances are known. Otherwise it has an entry for each of the
    covariance's derivatives: an array with a value for each row, or one number for all rows.
    A parameter of the noise alone has `Covariance()` as the covariance's derivative.
    """

    variances: Floats
    slopes: tuple[Floats | float, ...] = ()

    @classmethod
    def of(cls, noise: "Noise | Floats") -> "Noise":
        """An array stands for known variances."""
        return noise if isinstance(noise, Noise) else cls(noise)

    @property
    def moves_as_one(self) -> bool:
        """Whether each parameter changes all the rows' variances by the same amount."""
        return not any(np.ndim(slope) for slope in self.slopes)

    def with_nugget(self, covariance: Covariance) -> "Noise":
        """The whole error of each row: this one and the nugget of `covariance`."""
        own = self.slopes or (0.0,) * len(covariance.derivatives)
        pairs = zip(covariance.derivatives, own, strict=False)  # `fixed()` leaves no derivative.
        slopes = tuple(part.nugget + slope for part, slope in pairs)
        return Noise(self.variances + covariance.nugget, slopes)
