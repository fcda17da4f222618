"""Effective sample size and R-hat, from the ranks of chains cut in half."""

import numpy as np
from scipy import fft, special, stats

from skcovprec._runtime._typing import Floats


def _normal_scores(draws: Floats) -> Floats:
    """Each half of each chain as a row, with ranks turned into normal quantiles."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def _variances(scores: Floats) -> tuple[float, float]:
    """Within the rows, and of the distribution that they should share."""
    within = float(scores.var(axis=1, ddof=1).mean())
    return within, float(scores.var(axis=1).mean() + scores.mean(axis=1).var(ddof=1))


def r_hat(draws: Floats) -> float:
    """For shape (chain, draw). Near one if all chains agree in location and in spread."""
    pairs = (_variances(_normal_scores(x)) for x in (draws, np.abs(draws - np.median(draws))))
    return max(
        float(np.sqrt(total / within)) if within > 1e-20 else np.inf for within, total in pairs
    )


def effective_sample_size(draws: Floats) -> float:
    """For shape (chain, draw), by Geyer's initial monotone sequence."""
    scores = _normal_scores(draws)
    n, (within, total) = scores.shape[1], _variances(scores)
    if within <= 1e-20:
        return 0.0
    power = np.abs(fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlation = 1 - (within - fft.irfft(power.mean(axis=0))[:n] / n) / total
    correlation[0] = 1.0
    pairs = np.minimum.accumulate(correlation[: n // 2 * 2].reshape(-1, 2).sum(axis=1))
    return scores.size / max(2 * float(pairs[pairs > 0].sum()) - 1, 1 / np.log10(scores.size))
