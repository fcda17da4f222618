"""The product of two kernels that see separate columns."""

from numbers import Integral
from typing import Any

from sklearn.gaussian_process.kernels import Kernel, KernelOperator

from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._base import StationaryKernel
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import stationary_covariance


class Separable(StationaryKernel, KernelOperator):
    """The product k1(x[:split]) · k2(x[split:]), such as space × time.

    Products with its covariance matrix take near-linear time on any sites, if one factor has a
    single coordinate. They are fastest on a grid, and for stations that report at common times.

    Parameters
    ----------
    k1 : Kernel
        A stationary kernel for the coordinates before `split`.
    k2 : Kernel
        A stationary kernel for the rest. Either may be a `Separable` itself.
    split : int, default=-1
        The first coordinate of `k2`, as a Python index: by default it has only the last.

    Examples
    --------
    >>> from skcovprec.kernels import Matern
    >>> kernel = Separable(Matern(5.0, nu=0.5), Matern(2.0, nu=0.5))
    >>> kernel([[0, 0, 0]], [[3, 4, 0], [3, 4, 2]]).round(3)
    array([[0.368, 0.135]])
    """

    def __init__(self, k1: Kernel, k2: Kernel, split: int = -1) -> None:
        self.k1 = k1
        self.k2 = k2
        self.split = split

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with `deep` those of both factors."""
        return {**super().get_params(deep), "split": self.split}

    def _covariance(self, axes: Axes) -> Covariance:
        count = len(axes.columns)
        if not isinstance(self.split, Integral) or not 0 < abs(self.split) < count:
            raise ValueError(
                f"Separable needs a coordinate for each factor, but split={self.split!r} and "
                f"there are {count}. split is the index of the first coordinate of k2."
            )
        before, after = axes.columns[: self.split], axes.columns[self.split :]
        if axes.sphere and len(before) < 2:
            raise ValueError(
                "With metric='lonlat', Separable cannot part longitude from latitude. Give k1 "
                "both, with split=2, and k2 the depth or time."
            )
        first = stationary_covariance(self.k1, Axes(before, axes.sphere))
        return first * stationary_covariance(self.k2, Axes(after))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.get_params(False) == other.get_params(False)

    def __repr__(self) -> str:
        split = "" if self.split == -1 else f", split={self.split}"
        return f"Separable({self.k1}, {self.k2}{split})"
