"""Gneiting's covariance in space and time."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes, anisotropy
from skcovprec.kernels._base import LENGTH_BOUNDS, Bounds, RadialKernel
from skcovprec.kernels._covariance import Covariance, Factor, Term
from skcovprec.kernels._parameters import LENGTH, Meaning
from skcovprec.kernels._profiles import Identity, MaternProfile, Profile, ShapeDerivative, Slope
from skcovprec.kernels._radial import _shape


@dataclass(frozen=True)
class TimeProfile(Profile):
    """ψ^-(decay + share × interaction), with ψ = 1 + s^(power / 2)."""

    power: float
    interaction: float
    decay: float
    share: float

    def __call__(self, s: Floats) -> Floats:
        return (1 + s ** (self.power / 2)) ** -(self.decay + self.share * self.interaction)

    def slope(self, s: Floats) -> Floats:
        grown, exponent = s ** (self.power / 2), self.decay + self.share * self.interaction
        return -exponent * self.power / 2 * grown / (s * (1 + grown)) * self(s)


class Gneiting(RadialKernel):
    """A correlation in space and time in which small features fade sooner than large ones.

    The last coordinate is time. At a distance r in d dimensions and a time lag u,

    k(r, u) = ψ^-(δ + β d / 2) M(r / ψ^(β / 2)), with ψ = 1 + (u / τ)^power,

    where M is the `Matern` correlation. With β = 0 it is separable. With metric="lonlat", d
    counts three dimensions for the sphere, whose distances are chords.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates - 1,), default=1.0
        That of M, one for all axes of space or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    time_scale : float, default=1.0
        τ.
    time_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    nu : float, default=0.5
        Smoothness in space.
    nu_bounds : pair of floats or "fixed", default="fixed"
    power : float in (0, 2], default=1.0
        Smoothness in time.
    power_bounds : pair of floats or "fixed", default="fixed"
    interaction : float in [0, 1], default=0.5
        β.
    interaction_bounds : pair of floats or "fixed", default="fixed"
        Such as (0.01, 1), to estimate it.
    decay : float, default=0.5
        δ, which is zero or more.
    decay_bounds : pair of floats or "fixed", default="fixed"
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`, in space.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> kernel = Gneiting(5.0, time_scale=2.0, interaction=1.0, decay=0.0)
    >>> kernel([[0, 0, 0]], [[3, 4, 0], [0, 0, 6], [3, 4, 6]]).round(3)
    array([[0.368, 0.25 , 0.152]])
    """

    _meanings: ClassVar[dict[str, Meaning]] = {**RadialKernel._meanings, "time_scale": LENGTH}

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        time_scale: float = 1.0,
        time_scale_bounds: Bounds = LENGTH_BOUNDS,
        nu: float = 0.5,
        nu_bounds: Bounds = "fixed",
        power: float = 1.0,
        power_bounds: Bounds = "fixed",
        interaction: float = 0.5,
        interaction_bounds: Bounds = "fixed",
        decay: float = 0.5,
        decay_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.time_scale = time_scale
        self.time_scale_bounds = time_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.power = power
        self.power_bounds = power_bounds
        self.interaction = interaction
        self.interaction_bounds = interaction_bounds
        self.decay = decay
        self.decay_bounds = decay_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_time_scale(self) -> Hyperparameter:
        return Hyperparameter("time_scale", "numeric", self.time_scale_bounds)

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        return Hyperparameter("nu", "numeric", self.nu_bounds)

    @property
    def hyperparameter_power(self) -> Hyperparameter:
        return Hyperparameter("power", "numeric", self.power_bounds)

    @property
    def hyperparameter_interaction(self) -> Hyperparameter:
        return Hyperparameter("interaction", "numeric", self.interaction_bounds)

    @property
    def hyperparameter_decay(self) -> Hyperparameter:
        return Hyperparameter("decay", "numeric", self.decay_bounds)

    def _profile(self, n_axes: int) -> Profile:
        return MaternProfile(_shape(self, "nu"))

    def _exponent(self, name: str, largest: float) -> float:
        """One that may be fixed at zero."""
        absent = getattr(self, name) == 0 and isinstance(getattr(self, f"{name}_bounds"), str)
        return 0.0 if absent else _shape(self, name, largest)

    def _covariance(self, axes: Axes) -> Covariance:
        if len(axes.columns) < 2 + axes.sphere:
            raise ValueError(
                f"Gneiting needs the coordinates of space and then a time, and there are only "
                f"{len(axes.columns)}. Use Matern for space or time alone."
            )
        in_space, power = Axes(axes.columns[:-1], axes.sphere), _shape(self, "power", 2)
        rotated = np.any(self.angle) or not self.hyperparameter_angle.fixed
        space = anisotropy(self.length_scale, self.angle if rotated else None, in_space)
        time = anisotropy(_shape(self, "time_scale"), None, Axes(axes.columns[-1:]))
        n_axes = sum(map(len, in_space.columns))
        interaction, decay = self._exponent("interaction", 1), self._exponent("decay", np.inf)
        fading = Factor(TimeProfile(power, interaction, decay, n_axes / 2), time.form)
        dilation = Factor(TimeProfile(power, interaction, 0.0, 1.0), time.form)
        matern = Factor(self._profile(n_axes), space.form, dilation if interaction else None)
        slope = replace(matern, profile=Slope(matern.profile))

        def changed(factor: Factor, name: str) -> tuple[Factor, ...]:
            if name == "time_scale":
                stretch = Factor(Identity(), time.by_length[0])
                return replace(factor, profile=Slope(factor.profile)), stretch
            return (replace(factor, profile=ShapeDerivative(factor.profile, name)),)

        derivatives: list[list[tuple[Factor, ...]]] = []
        for name in (h.name for h in self.hyperparameters if not h.fixed):
            if name in ("length_scale", "angle"):
                forms = space.by_angle if name == "angle" else space.by_length
                derivatives += [[(fading, slope, dilation, Factor(Identity(), f))] for f in forms]
            elif name == "nu":
                derivatives.append([(fading, *changed(matern, name))])
            else:
                derivatives.append([(*changed(fading, name), matern)])
                if interaction and name != "decay":
                    distance = Factor(Identity(), space.form)
                    derivatives[-1].append((fading, slope, distance, *changed(dilation, name)))
        parts = (Covariance(tuple(Term(1.0, f) for f in terms)) for terms in derivatives)
        return Covariance((Term(1.0, (fading, matern)),), derivatives=tuple(parts))
