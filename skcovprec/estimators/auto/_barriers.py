"""From the winner of a race to the same model among barriers."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from skcovprec.estimators._taylor_matern import TaylorMaternGMRF
from skcovprec.estimators.auto._choice import SHARED
from skcovprec.estimators.base._access import fit_quietly, fitted_model, running
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._validation import left_out
from skcovprec.estimators.report._barrier_notes import barrier_gain
from skcovprec.estimators.report._last_check import collapsed
from skcovprec.geometry._barriers import as_lines


def among_barriers(
    winner: BaseGP, cautions: list[Warning], barriers: Any, inputs: Inputs
) -> tuple[BaseGP, list[Warning], tuple[str, ...]]:
    """The fitted model, its warnings, and how it compares. Those of `winner` are `cautions`."""
    if not (lines := as_lines(barriers)):
        return winner, cautions, ()
    settings = {name: getattr(winner, name) for name in (*SHARED, "bounds")}
    settings |= {"error_bars": "model", "warp": winner.warp_, "barriers": lines}
    cut = TaylorMaternGMRF(reml=True, approximation="auto", **settings)
    own, flaws = fit_quietly(cut, replace(inputs, raced=True))
    if fitted_model(cut).posterior.follows_kernel:
        return winner, cautions, ("No barrier is near the sites, so none is used.",)
    verdict = "No row can be left out, to tell whether the barriers help."
    with suppress(ValueError), running(cut):
        models = fitted_model(cut), replace(fitted_model(winner), scale=None)
        verdict = barrier_gain(*(left_out(x).scores["CRPS"] for x in models))
    return cut, own + collapsed(flaws, "Try it without the barriers."), (verdict,)
