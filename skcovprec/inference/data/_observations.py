"""The data in the form that every method works on."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import qr

from skcovprec._runtime._terms import row_name, row_names
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._sites import Sites, repeats, spatial_order
from skcovprec.inference.data._limits import Limits
from skcovprec.inference.data._trend import Trend, build_trend


class ClashingRows(ValueError):
    """Rows that a model without noise cannot both fit. `clash` says which, and how."""

    def __init__(self, clash: str) -> None:
        super().__init__(clash)
        self.clash = clash

    def __str__(self) -> str:
        remedy = "Add WhiteKernel() to the kernel, or pass noise_var."
        return f"{self.clash}, and the kernel has no noise term. {remedy}"


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows in spatial order, so that nothing depends on the order in which they came.

    The user's `y[rows]`, one column per replicate, is `basis @ offset + values`. `basis` is
    the trend's, and taking out the least-squares `offset` first keeps a large mean from
    costing digits. `noise` is each row's known error variance. Each column of `merged` is a row
    that counts no more, over the row that it repeats. Where some rows have `limits`, theirs are
    working values with a working `noise`.
    """

    sites: Sites
    values: Floats
    noise: Floats
    trend: Trend
    basis: Floats
    offset: Floats
    rows: Ints
    merged: Ints = field(default_factory=lambda: np.empty((2, 0), np.int64))
    limits: Limits | None = None

    @property
    def n_rows(self) -> int:
        """Of the user's, with those that count no more."""
        return len(self.rows) + self.merged.shape[1]

    def positions(self, rows: Ints) -> Ints:
        """Where the user's `rows` are, or -1 for one that counts no more."""
        position = np.full(self.n_rows, -1)
        position[self.rows] = np.arange(len(self.rows))
        return position[rows]

    def in_user_order(self, values: Floats) -> Floats:
        """One of `values` for each of the user's rows."""
        out = np.empty((self.n_rows, *values.shape[1:]))
        out[self.rows] = values
        for _ in range(2):  # The row that counts for a copy may itself be an exact repeat.
            out[self.merged[0]] = out[self.merged[1]]
        return out

    def take(self, positions: Ints) -> "Observations":
        """Some of the rows, in spatial order if `positions` ascend, about the same `offset`."""
        parts = {
            name: getattr(self, name)[positions] for name in ("values", "noise", "basis", "rows")
        }
        parts["limits"] = self.limits and self.limits.take(positions)
        return replace(self, sites=self.sites.take(positions), merged=self.merged[:, :0], **parts)

    @property
    def reported(self) -> tuple[Floats, Floats]:
        """The values with their trend, and their known error variances. A limit is itself."""
        if self.limits:
            return self.limits.values[:, None], self.limits.noise
        return self.values + self.basis @ self.offset, self.noise

    def require_dispensable(self, wanted: Bools | bool = True) -> None:
        """Raise an error if the trend cannot do without one of the rows `wanted` left out."""
        if (needed := (np.sum(self.basis**2, axis=1) > 1 - 1e-9) & wanted).any():
            raise ValueError(
                f"Without {row_name(self.rows[needed].min())}, the other rows cannot determine the "
                "mean, so it cannot be left out. Use a simpler trend or fewer covariates."
            )

    def spanning_rows(self) -> Ints:
        """The fewest positions that determine the trend, among them one of each class."""
        return qr(self.basis.T, mode="r", pivoting=True)[1][: self.basis.shape[1]]

    @property
    def residual_variance(self) -> float:
        """The variance about the least-squares trend. Zero if the trend explains the data."""
        variance = float(np.mean(self.values**2))
        level = float(np.sum(self.offset**2)) / self.values.size
        return variance if variance > 1e-28 * level else 0.0


def _repeated_rows(points: Floats, table: Floats, exact: Ints, rows: Ints) -> Ints:
    """Positions over those that they repeat, when those in `exact` have no noise and must agree."""
    first = exact[repeats(points[exact])]
    clash = np.flatnonzero(np.any(table[exact] != table[first], axis=1))
    if len(clash):
        a, b = sorted(rows[[first[clash[0]], exact[clash[0]]]])
        raise ClashingRows(
            f"{row_names(a, b)} have the same coordinates and different values",
        )
    return np.array([exact, first])[:, first != exact]


def observe(
    sites: Sites,
    covariates: Floats,
    y: Floats,
    noise: Floats,
    trend: str | None,
    labels: list[str],
    has_nugget: bool,
    copies: Ints | None = None,
) -> Observations:
    """Order the rows, count exact repeats once if there is no noise, and set up the trend.

    `copies` are rows known to count no more, in the form of `Observations.merged`.
    """
    table = np.hstack([y, covariates])
    rows = spatial_order(sites.points, *table.T, noise)
    merged = np.empty((2, 0), np.int64) if copies is None else copies
    rows = rows[~np.isin(rows, merged[0])]
    if not has_nugget and len(exact := np.flatnonzero(noise[rows] == 0)):
        positions = _repeated_rows(sites.points[rows], table[rows], exact, rows)
        rows, merged = np.delete(rows, positions[0]), np.hstack([merged, rows[positions]])
    sites, covariates, y = sites.take(rows), covariates[rows], y[rows]
    mean = build_trend(trend, sites.points, covariates, labels, sites.axes.sphere)
    basis = mean.basis(sites.points, covariates)
    offset = basis.T @ y
    offset += basis.T @ (y - basis @ offset)
    return Observations(sites, y - basis @ offset, noise[rows], mean, basis, offset, rows, merged)
