"""Two nested structures that share their anisotropy."""

from dataclasses import dataclass

from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._base import LENGTH_BOUNDS, Bounds, RadialKernel
from skcovprec.kernels._profiles import MaternProfile, Profile
from skcovprec.kernels._radial import _shape

_FIRST = MaternProfile(1.5)


@dataclass(frozen=True)
class TwoScaleProfile(Profile):
    ratio: float
    weight: float
    nu: float

    def __call__(self, s: Floats) -> Floats:
        return _FIRST(s) + self.weight * MaternProfile(self.nu)(s / self.ratio**2)

    def slope(self, s: Floats) -> Floats:
        second = MaternProfile(self.nu).slope(s / self.ratio**2)
        return _FIRST.slope(s) + self.weight / self.ratio**2 * second

    @property
    def costly(self) -> bool:
        return MaternProfile(self.nu).costly

    @property
    def analytic(self) -> bool:
        return self.costly


class TwoScaleMatern(RadialKernel):
    """`Matern(ℓ, nu=1.5) + weight * Matern(ratio * ℓ, nu=nu)`, with one anisotropy for both.

    A sum of two kernels gives each its own anisotropy. That of the longer is often barely
    determined, and products on scattered sites cost n² when the two differ much.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ of the first part, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    ratio : float, default=10.0
        The second part's length scale, over ℓ.
    ratio_bounds : pair of floats or "fixed", default=(1e-3, 1e4)
    weight : float, default=1.0
        The second part's variance. That of the first is one.
    weight_bounds : pair of floats or "fixed", default=(1e-4, 1e4)
    nu : float, default=1.0
        The second part's smoothness. At 0.5 it is rough at the shortest lags, and densely
        sampled smooth data then shrink it to nothing, whatever the long lags show.
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> TwoScaleMatern(ratio=10, weight=2, nu=0.5)([[0]], [[0], [10]]).round(3)
    array([[3.   , 0.736]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        ratio: float = 10.0,
        ratio_bounds: Bounds = (1e-3, 1e4),
        weight: float = 1.0,
        weight_bounds: Bounds = (1e-4, 1e4),
        nu: float = 1.0,
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.ratio = ratio
        self.ratio_bounds = ratio_bounds
        self.weight = weight
        self.weight_bounds = weight_bounds
        self.nu = nu
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_ratio(self) -> Hyperparameter:
        return Hyperparameter("ratio", "numeric", self.ratio_bounds)

    @property
    def hyperparameter_weight(self) -> Hyperparameter:
        return Hyperparameter("weight", "numeric", self.weight_bounds)

    def _profile(self, n_axes: int) -> Profile:
        if not self.nu > 0:
            raise ValueError(f"TwoScaleMatern needs nu > 0, got {self.nu}.")
        return TwoScaleProfile(_shape(self, "ratio"), _shape(self, "weight"), float(self.nu))
