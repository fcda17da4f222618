"""A direct solver for an exponential covariance plus noise on a line, in O(n).

The first-order filter yᵢ₊₁ - φᵢ yᵢ, with φᵢ the correlation of the two sites, has a
tridiagonal covariance. Its LDLᵀ factorisation is Kalman's recursion, which is used here
because it subtracts nothing, however close two sites are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._noise import Noise
from skcovprec.operators.products._line import line_weights
from skcovprec.solvers._contract import Factorization, Traces


@compiled
def _variances(sill: float, fresh: Floats, noise: Floats, predicted: Floats) -> None:
    """The field's variance at each site given the data before it. `fresh` is 1 - φ²."""
    variance = sill
    for i in range(len(noise)):
        predicted[i] = variance
        left = variance * noise[i] / (variance + noise[i])
        variance = (1 - fresh[i]) * left + fresh[i] * sill


@compiled
def _recur(keep: Floats, source: Floats, backward: bool, out: Floats) -> None:
    """out[i ± 1] = keep[i] out[i] + source[i], from a zero at the end where it starts."""
    n = len(keep)
    for c in range(source.shape[1]):
        value = 0.0
        for step in range(n):
            i = n - 1 - step if backward else step
            out[i, c] = value
            value = keep[i] * value + source[i, c]


def _recurrence(keep: Floats, source: Floats, backward: bool = False) -> Floats:
    out = np.empty(source.shape)
    _recur(keep, np.ascontiguousarray(source), backward, out)
    return out


@compiled
def _differentiate(
    sill: float,
    steps: Floats,
    fresh: Floats,
    predicted: Floats,
    total: Floats,
    columns: Floats,
    white: Floats,
    logdet: Floats,
    information: Floats,
) -> None:
    """One pass for the derivatives in the sill, the log range and the nugget.

    `white[0]` gets the whitened columns and `white[1:]` their derivatives. `moments` are the
    second moments of a prediction and of its derivatives, under the model.
    """
    state, moments = np.zeros((columns.shape[1], 4)), np.zeros((4, 4))
    slope, shares, turn, drive = np.zeros(4), np.zeros(4), np.zeros(4), np.zeros(4)
    slope[1] = 1.0
    for i in range(len(total)):
        inverse, decay = 1 / total[i], np.exp(-steps[i])
        gain, root = predicted[i] * inverse, np.sqrt(inverse)
        keep, turn[2], drive[0] = decay * (1 - gain), decay * steps[i], decay * gain
        for j in range(1, 4):
            nugget = 1.0 if j == 3 else 0.0
            shares[j] = (slope[j] + nugget) * inverse
            drive[j] = turn[j] * gain + decay * (slope[j] * inverse - gain * shares[j])
            slope[j] = keep * keep * slope[j] + drive[0] * drive[0] * nugget
            logdet[j - 1] += shares[j]
        slope[1] += fresh[i]
        slope[2] += 2 * decay * turn[2] * (predicted[i] * (1 - gain) - sill)
        for j in range(1, 4):
            for k in range(1, j + 1):
                information[j - 1, k - 1] += shares[j] * shares[k] / 2 + moments[j, k] * inverse
                cross = turn[j] * moments[k, 0] + turn[k] * moments[j, 0]
                moments[j, k] = keep * (keep * moments[j, k] + cross)
                moments[j, k] += turn[j] * turn[k] * moments[0, 0] + drive[j] * drive[k] * total[i]
        for j in range(1, 4):
            moments[j, 0] = decay * (turn[j] * moments[0, 0] + keep * moments[j, 0])
            moments[j, 0] += drive[j] * drive[0] * total[i]
        moments[0, 0] = decay * decay * moments[0, 0] + drive[0] * drive[0] * total[i]
        for c in range(columns.shape[1]):
            surprise = columns[i, c] - state[c, 0]
            white[0, i, c] = surprise * root
            for j in range(1, 4):
                white[j, i, c] = -(state[c, j] + surprise * shares[j] / 2) * root
                state[c, j] = keep * state[c, j] + turn[j] * state[c, 0] + drive[j] * surprise
            state[c, 0] = decay * state[c, 0] + drive[0] * surprise


@dataclass(frozen=True, eq=False)
class Products:
    """Columnsᵀ K⁻¹ columns, its derivatives in `theta`, and the trace terms."""

    gram: Floats
    gram_slopes: Floats
    traces: Traces


class Tridiagonal(Factorization):
    """Exact throughout. `x` ascends, and `noise` includes the nugget."""

    iterative = True  # A solve for each predicted point would cost O(n) each.

    def __init__(self, x: Floats, covariance: Covariance, noise: Noise) -> None:
        self._x, self._covariance = x, covariance
        self._sill, _, self._rate = line_weights(covariance)
        self._noise, self._noise_slopes = noise.variances, noise.slopes
        self._steps = self._rate * np.diff(x, append=x[-1])
        self._fresh, self._predicted = -np.expm1(-2 * self._steps), np.empty(len(x))
        _variances(self._sill, self._fresh, self._noise, self._predicted)
        self._total = self._predicted + self._noise
        if not np.all(self._total > SMALLEST_PIVOT * self._sill):
            raise SingularCovariance

    @cached_property
    def _weights(self) -> tuple[Floats, Floats]:
        """Of a site's prediction and of its datum in the next site's prediction."""
        scale = np.exp(-self._steps) / self._total
        return scale * self._noise, scale * self._predicted

    @cached_property
    def _later(self) -> Floats:
        """What the data after each site tell of the field at the next one, as a precision."""
        return _recurrence(self._weights[0] ** 2, 1 / self._total[:, None], backward=True)[:, 0]

    def approximations(self) -> tuple[str, ...]:
        return ()

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        keep, gain = self._weights
        scaled = (rhs - _recurrence(keep, gain[:, None] * rhs)) / self._total[:, None]
        return scaled - gain[:, None] * _recurrence(keep, scaled, backward=True)

    def logdet(self) -> tuple[float, float]:
        return float(np.log(self._total).sum()), 0.0

    def draw(self, normals: Floats) -> Floats:
        surprises = np.sqrt(self._total)[:, None] * normals
        return surprises + _recurrence(np.exp(-self._steps), self._weights[1][:, None] * surprises)

    def inverse_diagonal(self, n: int) -> Floats:
        return 1 / self._total + self._weights[1] ** 2 * self._later

    def field_variance(self, points: Floats) -> Floats:
        x, t = self._x, points[:, 0]
        after = np.searchsorted(x, t, "right")
        i, j = (after - 1).clip(min=0), after.clip(max=len(x) - 1)
        fresh = np.where(after > 0, -np.expm1(-2 * self._rate * np.abs(t - x[i])), 1.0)
        left = self._predicted[i] * self._noise[i] / self._total[i]
        prior = (1 - fresh) * left + fresh * self._sill
        ahead = (1 / self._total[j] + self._weights[0][j] ** 2 * self._later[j]) * (after < len(x))
        return prior - prior**2 * np.exp(-2 * self._rate * np.abs(x[j] - t)) * ahead

    def products(self, columns: Floats) -> Products:
        """All that the likelihood and its gradient need, in one pass."""
        white, logdet, lower = np.empty((4, *columns.shape)), np.zeros(3), np.zeros((3, 3))
        arrays = self._steps, self._fresh, self._predicted, self._total
        _differentiate(self._sill, *arrays, np.ascontiguousarray(columns), white, logdet, lower)
        pairs = zip(self._covariance.derivatives, self._noise_slopes, strict=True)
        parts = [(*line_weights(part)[:2], float(noise)) for part, noise in pairs]
        chain = np.reshape(parts, (-1, 3)) / [1.0, self._sill, 1.0]
        traces = Traces(chain @ logdet, chain @ (lower + np.tril(lower, -1).T) @ chain.T)
        gram, *halves = white[0].T @ white
        slopes = np.tensordot(chain, halves, 1)
        return Products(gram, slopes + slopes.swapaxes(1, 2), traces)

    def traces(self) -> Traces:
        return self.products(np.empty((len(self._x), 0))).traces
