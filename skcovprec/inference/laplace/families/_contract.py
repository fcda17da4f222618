"""What Laplace's method asks of a family."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skcovprec._runtime._terms import row_name, setting
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.inference.laplace.families._links import Link
from skcovprec.kernels._parameters import Parameter

_LEAST_WEIGHT = 1e-9  # In the link's units. A row with less says nothing, and 1 / W stays finite.


class Terms(NamedTuple):
    """A log density less its constant; its derivative in the field; minus the next two."""

    value: Floats
    slope: Floats
    curvature: Floats
    curvature_slope: Floats


class RowError(ValueError):
    """A row holds a value that its family cannot have."""


def refuse_rows(bad: Bools, values: Floats, need: str, remedy: str = "") -> None:
    if bad.any():
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f", and {others:,} more row(s) are at fault" if others else ""
        raise RowError(
            f"{need}, but {row_name(row)} has {values[row]:.10g}{more}. {remedy}".strip()
        )


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of `y` given the field `f` and an `exposure`. All arrays broadcast.

    A subclass's fields are its own parameters. The first, if any, sets the spread of `y`.
    """

    name: ClassVar[str]
    link: ClassVar[Link]
    discrete: ClassVar[bool] = False
    least: ClassVar[float] = -np.inf
    """The lowest value that `y` can have."""
    log_concave: ClassVar[bool] = True

    @property
    def values(self) -> dict[str, float]:
        return asdict(self)

    @property
    def nugget(self) -> float:
        """What adds to the nugget: the variance of normal noise on the field's own scale."""
        return 0.0

    def parameters(self, unit: float) -> list[Parameter]:
        """An entry for each of `values`. `unit` is a typical change of the field."""
        return []

    def started(self, y: Floats, noise: float) -> Self:
        """With values to start a search from, if the `rough` data have this noise variance."""
        return self

    @abstractmethod
    def check(self, y: Floats, exposure: Floats) -> None:
        """Raise a `RowError` for a value that cannot occur."""

    @abstractmethod
    def rough(self, y: Floats, exposure: Floats) -> Floats:
        """Finite values that are roughly the field plus noise."""

    def pulls(self, y: Floats, exposure: Floats) -> Floats:
        """-1 or +1 for a value that is ever likelier as the field falls or rises, else 0."""
        return -1.0 * (y == self.least)

    @abstractmethod
    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        """The part of the log density that depends on the field."""

    @abstractmethod
    def constant(self, y: Floats, exposure: Floats) -> Floats:
        """The rest of the log density."""

    def weights(self, curvature: Floats, unit: float) -> tuple[Floats, Floats | float]:
        """The positive W that stands for a curvature in the approximation, and dW by it."""
        return np.maximum(curvature, _LEAST_WEIGHT / unit**2), 1.0

    @abstractmethod
    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        """The chance of a value above `y`, or of one that is not."""

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats | float]:
        """(y', exposure', c): the upper `tail` at `y` has the slope c × density(y') in `f`."""
        raise NotImplementedError

    @property
    def takes_limits(self) -> bool:
        """Whether it has an `edge`, which censored rows need."""
        return type(self).edge is not Family.edge

    @abstractmethod
    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        """The variance of `y` given the field, averaged over a normal field."""

    @abstractmethod
    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        """Values of the shape of `f`."""


def check_counts(name: str, y: Floats, remedy: str) -> None:
    refuse_rows(y < 0, y, f"{setting('family', name)} needs counts, which are zero or more")
    refuse_rows(
        y != np.round(y), y, f"{setting('family', name)} needs counts, which are whole", remedy
    )


def unshrunk(values: Floats, level: float, information: float) -> Floats:
    """Transformed counts about `level`, stretched so that they follow the field one to one.

    The transform of a count of little `information` follows only about this share of a change.
    """
    return level + (values - values.mean()) * (information + 0.3) / information
