"""Errors at sites that are held out, singly and in gaps of many widths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.inference.calibration._roughness import Roughness, Surroundings

# A fold hides runs of `widest ** power` sites. Wide gaps are few to a fold, so they get more folds.
_POWERS, _POWERS_FOR_MANY = (0, 0, 0.3, 0.5, 0.7, 0.85, 1, 1, 1, 1), (0, 0.35, 0.65, 0.85, 1, 1)
_MANY_SITES = 50_000
_WIDEST_SHARE, _WIDEST_GAP = 1 / 16, 4096
_SINGLE_SHARE, _GAP_SHARE = 0.1, 0.2  # Of the sites, hidden in one fold.
_TESTED_PER_FOLD = 2000


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`errors` are |error| / std at the sites `rows`. `around` is from the other sites alone."""

    rows: Ints
    errors: Floats
    around: Surroundings

    def take(self, kept: Bools) -> "HeldOut":
        around = Surroundings._make(x[kept] if len(x) else x for x in self.around)
        return HeldOut(self.rows[kept], self.errors[kept], around)

    def weights(self, space: Floats, spacing: float) -> Floats:
        """Errors count as one if they are nearer to each other than twice their depth in a gap."""
        octaves = np.ceil(
            np.log2((2 * self.around.distances[:, 0] / spacing).clip(min=1e-3)) + 1e-4
        )
        boxes = np.floor(
            (space[self.rows] - space.min(axis=0)) / (spacing * 2 ** octaves[:, None]) + 1e-4
        )
        box = np.unique(np.column_stack([octaves, boxes]), axis=0, return_inverse=True)[1].ravel()
        return 1 / np.maximum(np.bincount(box)[box], np.bincount(self.rows)[self.rows])


def held_out_errors(roughness: Roughness) -> HeldOut:
    """The folds depend on the sites alone, so the error bars do not change from run to run."""
    residuals, n, rng = roughness.residuals, len(roughness.order), np.random.default_rng(0)
    widest, folds = min(_WIDEST_SHARE * n, _WIDEST_GAP), []
    for power in _POWERS if n <= _MANY_SITES else _POWERS_FOR_MANY:
        size, hidden = round(widest**power), np.empty(n, bool)
        runs = (np.arange(n) + rng.integers(size)) // size
        share = _SINGLE_SHARE if size == 1 else _GAP_SHARE
        hidden[roughness.order] = (rng.permutation(runs[-1] + 1) < share * (runs[-1] + 1))[runs]
        folds.append((hidden, np.sort(rng.permutation(np.flatnonzero(hidden))[:_TESTED_PER_FOLD])))

    def test(fold: tuple[Bools, Ints]) -> tuple[Any, ...]:
        hidden, rows = fold
        *around, near = roughness.pyramid(~hidden).around(residuals.space[rows], True)
        return rows, residuals.sizes(rows, near), *around

    rows, errors, *around = map(np.concatenate, zip(*thread_map(test, folds), strict=True))
    advance("error bars")
    return HeldOut(rows, errors, Surroundings._make([*around, rows[:0]]))
