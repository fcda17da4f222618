"""The overview of a fitted model, with a leave-one-out check that is quick at any size."""

from collections.abc import Callable

from sklearn.gaussian_process.kernels import Kernel

from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._validation import left_out
from skcovprec.estimators.report._overview import (
    labelled,
    score_text,
    variogram_lines,
    warped_scale,
)
from skcovprec.inference._plan import Plan
from skcovprec.inference.prediction._scores import HeldOut
from skcovprec.kernels._translate import translate


def validation_texts(check: Callable[[], list[HeldOut]], count: int, what: str) -> list[str]:
    """One for each of `count` variables. `what` is that which `check` leaves out."""
    try:
        each = [held.scores for held in check()]
    except ValueError:
        return ["none, as some row cannot be left out"] * count
    texts = (score_text(x["RMSE"], x["CRPS"], x["95% coverage"]) for x in each)
    return [
        f"{text}, at {x['values']:,} {what}, each left out in turn"
        for text, x in zip(texts, each, strict=True)
    ]


def overview(model: FittedModel, kernel: Kernel, validated: bool) -> list[str]:
    """`kernel` is the one to describe."""
    sites = model.data.sites
    lines = variogram_lines(
        translate(kernel, sites.axes).stationary, sites, warped_scale(model.warp)
    )
    if validated:
        what = "sites" if model.data.values.shape[1] == 1 else "values"
        (text,) = validation_texts(lambda: [left_out(model)], 1, what)
        exact = Plan(len(sites)).exact_validation or not model.posterior.follows_kernel
        how = "" if exact else " and kriged from its nearest"
        lines.append(labelled("validation", text + how))
    return lines
