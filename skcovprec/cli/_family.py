"""What a family means for the other options."""

from argparse import Namespace
from typing import Any

import numpy as np
from scipy.stats import skew

from skcovprec._runtime._typing import Floats
from skcovprec.cli._latent_outputs import ClassOutputs, LatentOutputs
from skcovprec.cli._outputs import Outputs
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.io._models import Model
from skcovprec.rasters._kinds import MOST_CLASSES


def family_of_model(model: Model | None) -> str | None:
    if model is None or not isinstance(model.estimator, LatentGP):
        return None
    return getattr(model.estimator, "family", "classes")


def _ruled_out(options: Namespace, family: str) -> str:
    """The first of the options that does not go with the family, if one does not."""
    classes, kernels = family == "classes", options.kernel or []
    logs = options.log or options.warp == "log"
    for given, what in (
        (options.estimator not in (None, "auto", "exact"), f"--estimator {options.estimator}"),
        (len(kernels) > 1, "a race of several kernels"),
        ("power" in kernels, "--kernel power"),
        (logs and family != "gaussian", "--log" if options.log else "--warp log"),
        (options.warp in ("boxcox", "normal-score"), f"--warp {options.warp}"),
        (options.error_bars == "local", "--error-bars local"),
        (options.outliers == "downweight", "--outliers downweight (see --family student-t)"),
        (getattr(options, "noise", None), "--noise"),
        (getattr(options, "neighbors", None), "--neighbors"),
        (classes and getattr(options, "exposure", None), "--exposure"),
        (classes and options.quantiles, "--quantiles"),
        (classes and options.above, "--above"),
    ):
        if given:
            return what
    return ""


def check_family_options(options: Namespace, family: str, reason: str) -> None:
    """Make `family` that of the options, or refuse one that it rules out."""
    if what := _ruled_out(options, family):
        verb = " does not go with" if reason.startswith("--") else ", which rules out"
        raise ValueError(f"{reason}{verb} {what}.")
    options.log = options.log or options.warp == "log"
    options.family, options.error_bars, options.outliers = family, None, None


def rules_out_limits(options: Namespace, model: Model | None) -> str:
    """The option, if any, under which no value can be censored."""
    if options.values:
        return "the several columns of --value"
    return "" if options.family else "--model" if model else _ruled_out(options, "gaussian")


def suits_logarithms(y: Floats) -> bool:
    """Whether values, with limits taken as values, are nearer to symmetric as logarithms."""
    return bool(y.min() > 0 and np.ptp(y) > 0 and abs(skew(np.log(y))) < skew(y))


def outputs_for(options: Namespace, values: Any, name: str, labels: tuple[str, ...]) -> Outputs:
    """`values` have NaN for gaps. `labels` name the classes 1, 2, ... if they are words."""
    usual = Outputs.asked_for(options)
    if options.family != "classes":
        of_means = bool(getattr(options, "exposure", None))
        return LatentOutputs(usual.statistics, usual.n_draws, include_noise=not of_means)
    codes = np.unique(values[np.isfinite(values)]).tolist()
    if len(codes) > MOST_CLASSES or any(code % 1 for code in codes):
        raise ValueError(
            f"{name} has {len(codes):,} different values, such as {codes[len(codes) // 2]:g}, and "
            f"classes are up to {MOST_CLASSES} words or whole numbers. For a quantity, leave out "
            "--family, and give --continuous if the file is marked as classes."
        )
    classes = {code: labels[int(code) - 1] if labels else f"{code:.0f}" for code in codes}
    return ClassOutputs(usual.statistics, usual.n_draws, classes, bool(labels))
