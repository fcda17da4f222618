"""Which features each path from data to a map serves. The others are refused by name.

The manual's matrix is made from this table, and so is a test of each of its cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skcovprec._runtime._terms import option
from skcovprec.mapping._options import Options

PATHS = (
    "Gaussian",
    "local",
    "latent",
    "classes",
    "cokriging",
    "stations",
    "stacks",
    "chunks",
    "clouds",
    "zones",
)


@dataclass(frozen=True)
class Feature:
    """The option `keyword`, with a value that `applies`, and the paths that rule it `out`."""

    keyword: str
    out: str = ""
    applies: Callable[[Any], Any] = bool

    def as_asked(self, options: Options) -> str:
        """Its name for a message, or nothing if it is not asked for."""
        value = getattr(options, self.keyword)
        if value is None or not self.applies(value):
            return ""
        if self.keyword == "output":
            return f"a {Path(value).suffix} output"
        with_value = self.applies is not bool or self.keyword == "family" or value is True
        return option(self.keyword, *[value] * with_value)


def _one_of(*values: str) -> Callable[[str], bool]:
    return values.__contains__


def _ends_in(*suffixes: str) -> Callable[[str], bool]:
    return lambda path: path.lower().endswith(suffixes)


FEATURES = {
    "`--estimator` other than `auto` or `exact`": Feature(
        "estimator",
        "latent classes cokriging chunks clouds",
        lambda name: name not in ("auto", "exact"),
    ),
    "`--kernel`": Feature("kernel"),
    "`--kernel` with several names": Feature("kernel", "latent classes", lambda x: len(x) > 1),
    "`--kernel power`": Feature(
        "kernel", "local latent classes cokriging chunks clouds", lambda x: "power" in x
    ),
    "`--anisotropic`": Feature("anisotropic"),
    "`--trend`": Feature("trend"),
    "`--trend learned`": Feature(
        "trend", "local latent classes cokriging stations stacks chunks clouds", _one_of("learned")
    ),
    "`--neighbors`": Feature("neighbors", "local latent classes cokriging"),
    "`--family`": Feature("family", "local cokriging stacks chunks clouds"),
    "`--exposure`": Feature(
        "exposure", "Gaussian local classes cokriging stations stacks chunks clouds"
    ),
    "`--noise`": Feature("noise", "latent classes cokriging stations stacks chunks clouds"),
    "`--log`, `--warp log`": Feature("warp", "classes", _one_of("log")),
    "other warps": Feature("warp", "latent classes", _one_of("boxcox", "normal-score")),
    "`--bounds`": Feature("bounds", "latent classes cokriging", lambda x: x != (None, None)),
    "`--error-bars local`": Feature("error_bars", "latent classes", _one_of("local")),
    "`--outliers downweight`": Feature("outliers", "latent classes", _one_of("downweight")),
    "`--covariates`": Feature("covariates", "stations"),
    "`--quantiles`": Feature("quantiles", "classes"),
    "`--above`": Feature("above", "classes"),
    "`--draws`": Feature("draws", "stacks chunks clouds zones"),
    "`--by`": Feature("by", "stations stacks chunks clouds"),
    "`--weight`": Feature("weight", "stations stacks chunks clouds"),
    "`--block`": Feature("block", "stations stacks chunks clouds zones"),
    "`--suggest`": Feature("suggest", "stations stacks chunks clouds zones"),
    "`--within`": Feature("within", "stations"),
    "`--barriers`": Feature(
        "barriers", "local latent classes cokriging stations stacks chunks clouds"
    ),
    "`--max-distance`": Feature("max_distance", "stations"),
    "`--model`": Feature("model", "stacks"),
    "`--save-model`": Feature("save_model", "stacks"),
    "`--plot`": Feature("plot", "stations"),
    "`--report`": Feature("report", "stations"),
    "`.csv` output": Feature("output", "chunks", _ends_in(".csv")),
    "`.gpkg` output": Feature("output", "stations chunks", _ends_in(".gpkg")),
    "`.tif` output": Feature("output", "stations zones", _ends_in(".tif", ".tiff")),
    "`.nc` output": Feature("output", "zones", _ends_in(".nc", ".nc4")),
}


def require_served(options: Options, path: str, why: str, remedy: str = "") -> None:
    """`why` says what led to the `path`. A run may be on several, as a stack in chunks is."""
    for feature in FEATURES.values():
        if path in feature.out.split() and (what := feature.as_asked(options)):
            raise ValueError(f"{why}, which rules out {what}. {remedy}".strip())
