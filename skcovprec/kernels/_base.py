"""What our kernels share: scikit-learn's interface on top of the internal covariance."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Anisotropy, Axes, anisotropy
from skcovprec.kernels._covariance import Covariance, Factor, Term
from skcovprec.kernels._parameters import ANGLE, LENGTH, Meaning, meaning
from skcovprec.kernels._profiles import Identity, Profile, ShapeDerivative, Slope

Bounds = tuple[float, float] | Sequence[tuple[float, float]] | str

# Wide enough for coordinates in metres or seconds.
LENGTH_BOUNDS = (1e-9, 1e9)


def radial_covariance(
    profile: Profile, geometry: Anisotropy, hyperparameters: list[Hyperparameter]
) -> Covariance:
    """A profile under a geometry, with one derivative per free entry of `theta`."""
    slope = Factor(Slope(profile), geometry.form)
    by_geometry = {"length_scale": geometry.by_length, "angle": geometry.by_angle}
    derivatives: list[tuple[Factor, ...]] = []
    for name in (h.name for h in hyperparameters if not h.fixed):
        if name in by_geometry:
            derivatives += [(slope, Factor(Identity(), form)) for form in by_geometry[name]]
        else:
            derivatives.append((Factor(ShapeDerivative(profile, name), geometry.form),))
    return Covariance(
        (Term(1.0, (Factor(profile, geometry.form),)),),
        derivatives=tuple(Covariance((Term(1.0, factors),)) for factors in derivatives),
    )


class StationaryKernel(Kernel):
    """A kernel that states its internal covariance, and is evaluated from it.

    `_meanings` declares the role and the transform of each hyperparameter that is not a
    positive shape parameter.
    """

    _meanings: ClassVar[dict[str, Meaning]] = {"length_scale": LENGTH}

    @abstractmethod
    def _covariance(self, axes: Axes) -> Covariance:
        """This kernel on points whose axes are `axes`."""

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return k(X, Y), and with `eval_gradient` its gradient in `theta`.

        Parameters
        ----------
        X : array-like of shape (n, n_coordinates)
        Y : array-like of shape (m, n_coordinates), default=None
            None stands for `X`.
        eval_gradient : bool, default=False
            Needs `Y=None`.

        Returns
        -------
        K : ndarray of shape (n, m)
        gradient : ndarray of shape (n, n, len(theta))
            Only with `eval_gradient`.
        """
        points = np.atleast_2d(np.asarray(X, dtype=float))
        covariance = self._covariance(Axes.euclidean(points.shape[1]))
        if Y is not None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated when Y is None.")
            others = np.atleast_2d(np.asarray(Y, dtype=float))
            if others.shape[1] != points.shape[1]:
                raise ValueError(f"X has {points.shape[1]} columns and Y has {others.shape[1]}.")
            return covariance.between(points, others)
        if not eval_gradient:
            return covariance.fixed().matrices(points)[0]
        matrices = covariance.matrices(points)
        return matrices[0], np.moveaxis(matrices[1:], 0, -1)

    def diag(self, X: ArrayLike) -> Floats:
        """Return the diagonal of k(X, X), of shape (n,)."""
        points = np.atleast_2d(np.asarray(X, dtype=float))
        return self._covariance(Axes.euclidean(points.shape[1])).prior_variance(points, True)

    def is_stationary(self) -> bool:
        """Return True."""
        return True


class RadialKernel(StationaryKernel):
    """A correlation that depends on distance after rotation and scaling.

    `theta` holds logarithms, as in scikit-learn, except for angles, which are in radians.
    """

    _meanings: ClassVar[dict[str, Meaning]] = {"length_scale": LENGTH, "angle": ANGLE}

    length_scale: ArrayLike
    length_scale_bounds: Bounds
    angle: ArrayLike
    angle_bounds: Bounds

    @abstractmethod
    def _profile(self, n_axes: int) -> Profile:
        """The correlation function, checked to be valid in `n_axes` dimensions."""

    def _covariance(self, axes: Axes) -> Covariance:
        rotated = np.any(self.angle) or not self.hyperparameter_angle.fixed
        geometry = anisotropy(self.length_scale, self.angle if rotated else None, axes)
        profile = self._profile(sum(map(len, axes.columns)))
        return radial_covariance(profile, geometry, self.hyperparameters)

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        size = np.size(self.length_scale)
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds, size)

    @property
    def hyperparameter_angle(self) -> Hyperparameter:
        bounds = self.angle_bounds
        if isinstance(bounds, str) and bounds != "fixed":
            if bounds != "free":
                raise ValueError(
                    f"angle_bounds must be 'fixed', 'free' or a pair of degrees, got {bounds!r}."
                )
            bounds = (-720.0, 720.0)
        return Hyperparameter("angle", "numeric", bounds, np.size(self.angle))

    def _free(self) -> list[tuple[Hyperparameter, Any, Any]]:
        """Each free hyperparameter, with the maps from its value to `theta` and back."""
        free = [h for h in self.hyperparameters if not h.fixed]
        transforms = (meaning(self, h.name).transform for h in free)
        return [(h, t.to_theta, t.to_value) for h, t in zip(free, transforms, strict=True)]

    @property
    def theta(self) -> Floats:
        """The free hyperparameters: logarithms, and angles in radians."""
        return np.hstack([[], *(to(getattr(self, h.name)) for h, to, _ in self._free())])

    @theta.setter
    def theta(self, theta: Floats) -> None:
        if len(theta) != self.n_dims:
            raise ValueError(f"theta must have {self.n_dims} entries, got {len(theta)}.")
        for h, _, back in self._free():
            values, theta = back(theta[: h.n_elements]), theta[h.n_elements :]
            setattr(self, h.name, values if h.n_elements > 1 else float(values[0]))

    @property
    def bounds(self) -> Floats:
        """The bounds on `theta`, of shape (len(theta), 2)."""
        rows = [to(np.asarray(h.bounds, dtype=float)) for h, to, _ in self._free()]
        return np.vstack(rows) if rows else np.array([])

    def __repr__(self) -> str:
        shown = []
        for name, value in self.get_params().items():
            if name.endswith("_bounds") or (name == "angle" and not np.any(value)):
                continue
            text = ", ".join(f"{number:.3g}" for number in np.ravel(value))
            shown.append(f"{name}=[{text}]" if np.size(value) > 1 else f"{name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"
