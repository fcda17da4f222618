"""The estimators' messages, with the command's flags in place of their parameters."""

import re

_FLAGS = (
    (r"\bwarp='?([\w.-]*\w)'?\s+or\s+'([\w-]+)'", r"--warp \1 or \2"),
    (r"\b(warp|outliers)='?([\w.-]*\w)'?", r"--\1 \2"),
    (r"\bfamily='([\w-]+)'", r"--family \1"),
    (r"\b(as|its) exposure\b", r"\1 --exposure"),
    (r"\berror_bars='(\w+)'", r"--error-bars \1"),
    (r"\bcopies='(\w+)'", r"--set copies=\1"),
    (r"map the median", "map the median with --quantiles 0.5"),
    (r"units\s+of\s+y\b", "units of the data"),
)

BIAS_OF_DROPPING = "Marking low values as missing with --nodata would bias the map upwards."
REMEDY_FOR_EXTRAPOLATION = "--max-distance or --within leaves places far from the sites empty."


def with_flags(text: str) -> str:
    for pattern, flag in _FLAGS:
        text = re.sub(pattern, flag, text)
    return text


def remedy_for_log(least: float) -> str:
    """What to do about values that have no logarithm."""
    warp = "--warp boxcox" if least == 0 else "--warp normal-score"
    return f"Use {warp} in its place. {BIAS_OF_DROPPING}"
