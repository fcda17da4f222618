"""What every method may ask of a covariance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

from skcovprec._runtime._typing import Floats

if TYPE_CHECKING:
    from skcovprec.kernels._covariance import Covariance


class UnknownKernel(ValueError):
    """A method needs a stationary covariance, and a part of the kernel has none."""


class AnyCovariance(ABC):
    """The covariance of a field, with its derivatives in `theta`.

    The four abstract methods are all that dense algebra needs. The fast methods work on
    `stationary`, and refuse a covariance that has none with its `obstacle`.
    """

    @abstractmethod
    def fixed(self) -> Self:
        """The same covariance without derivatives."""

    @abstractmethod
    def between(self, a: Floats, b: Floats) -> Floats:
        """The field's covariance between two sets of points, shape (len(a), len(b))."""

    @abstractmethod
    def matrices(self, points: Floats) -> Floats:
        """The covariance matrix with its nugget, then each derivative: (1 + p, n, n)."""

    @abstractmethod
    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        """The variance at each point, with or without the nugget."""

    @property
    def stationary(self) -> Covariance | None:
        """This covariance as a function of the lag, if it is one."""
        return None

    @property
    def obstacle(self) -> str:
        """Why there is no `stationary` form, and what to use instead."""
        return "This method needs a stationary covariance. solver='dense' takes any, on small data."

    def nugget_at(self, points: Floats) -> Floats:
        """The variance that a measurement at each point has beyond that of the field."""
        total, field = (self.prior_variance(points, noisy) for noisy in (True, False))
        return (total - field).clip(min=0.0)

    def times(self, correlation: Covariance) -> AnyCovariance:
        """The product with a `correlation` that has no parameters, such as a taper."""
        return _Product(self, correlation)


class _Product(AnyCovariance):
    def __init__(self, covariance: AnyCovariance, correlation: Covariance) -> None:
        self._covariance, self._correlation = covariance, correlation

    @property
    def obstacle(self) -> str:
        return self._covariance.obstacle

    def fixed(self) -> Self:
        return type(self)(self._covariance.fixed(), self._correlation)

    def between(self, a: Floats, b: Floats) -> Floats:
        return self._covariance.between(a, b) * self._correlation.between(a, b)

    def matrices(self, points: Floats) -> Floats:
        return self._covariance.matrices(points) * self._correlation.between(points, points)

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        return self._covariance.prior_variance(points, include_noise)


def require_stationary(covariance: AnyCovariance) -> Covariance:
    """Its `stationary` form, or an error that names the kernel and what to use."""
    if covariance.stationary is None:
        raise UnknownKernel(covariance.obstacle)
    return covariance.stationary
