"""Successes in `exposure` trials, and so presence and absence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, expit, log_expit, logit

from skcovprec._runtime._terms import either, option
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import (
    Family,
    Terms,
    check_counts,
    refuse_rows,
    unshrunk,
)
from skcovprec.inference.laplace.families._links import LOGIT


def logistic_terms(successes: Floats, failures: Floats | float, log_odds: Floats) -> Terms:
    chance, rest = expit(log_odds), expit(-log_odds)
    value = successes * log_expit(log_odds) + failures * log_expit(-log_odds)
    curvature = (successes + failures) * chance * rest
    slope = successes * rest - failures * chance
    return Terms(value, slope, curvature, curvature * (rest - chance))


@dataclass(frozen=True)
class Binomial(Family):
    name, link, discrete, least = "binomial", LOGIT, True, 0.0

    def check(self, y: Floats, exposure: Floats) -> None:
        remedy = (
            "Give the number of successes, with the number of trials as "
            f"{either('exposure', '--exposure')}."
        )
        check_counts(self.name, y, remedy)
        need = (
            f"{option('family', 'binomial')} needs whole numbers of trials as "
            f"{either('exposure', '--exposure')}"
        )
        refuse_rows(exposure != np.round(exposure), exposure, need)
        if (bad := y > exposure).any():
            need = f"There cannot be more successes than the {exposure[bad.argmax()]:g} trial(s)"
            refuse_rows(bad, y, need, remedy)

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        share = (y.sum() + 0.5) / (exposure.sum() + 1)
        logits = logit((y + 0.5) / (exposure + 1))
        logits -= logit((exposure * share + 0.5) / (exposure + 1))
        level = logit(share) + logits.mean() * np.mean((y > 0) & (y < exposure))
        return unshrunk(logits, level, exposure.mean() * share * (1 - share))

    def pulls(self, y: Floats, exposure: Floats) -> Floats:
        return 1.0 * (y == exposure) - (y == 0)

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        return logistic_terms(y, exposure - y, f)

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return -betaln(y + 1, exposure - y + 1) - np.log(exposure + 1)

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        count, left = np.floor(y) + 1, np.maximum(exposure - np.floor(y), 1)
        chance = betainc(count, left, expit(f)) if upper else betainc(left, count, expit(-f))
        return np.where(y >= exposure, float(not upper), chance)

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats]:
        return y + 1, exposure + 1, (y + 1) * (exposure - y) / (exposure + 1)

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        chance, variance = LOGIT.moments(mean, std)
        return exposure * (chance * (1 - chance) - variance).clip(min=0.0)

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(exposure.astype(np.int64), expit(f)).astype(float)
