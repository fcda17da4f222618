"""Which spellings are one class, and which mark a missing value."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_MISSING = {
    *("", "-", "--", "---", "–", "—", "?", ".", "..", "...", "*", "\\n", "<na>", "missing"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "#nv", "nan", "-nan", "null", "(null)", "none", "nil"),
    *("nodata", "no data", "inf", "-inf", "+inf", "infinity", "-infinity"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
}
# Codes that may also be data: runs of nines, the ends of integer types, and the vast round
# numbers of CMIP, GrADS, GSLIB and ModelMuse.
LIKELY_CODE = re.compile(
    r"-99+(\.9+|\.25)?|9999+(\.9+)?|-(7777|8888)+|-?3276[678]|6553[45]|-?214748364[678]"
    r"|429496729[45]|-?999+0{4,}|-?(1|9\.99+)e\+[12]\d"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def class_key(label: Any) -> Any:
    """What spellings of one class share: all but case, spaces, Unicode form and a final stop."""
    if not isinstance(label, str):
        return label
    key = re.sub(r"[\s\u200b\ufeff]", "", unicodedata.normalize("NFKC", label).casefold())
    return re.sub(r"^(-?\d+)\.0$", r"\1", key.rstrip(".") or key)


def is_no_class(label: str) -> bool:
    """Whether it marks a missing value. "None" may well be a class, as of damage or cover."""
    key = class_key(label)
    missing = is_missing(label.strip()) and key not in ("none", "nil")
    return missing or bool(LIKELY_CODE.fullmatch(key))


def usual_spellings(counts: Mapping[Any, int]) -> dict[Any, Any]:
    """The commonest spelling of each class, by its `class_key`, whatever the order of the rows."""
    rarest_first = sorted(counts, key=lambda label: (counts[label], -len(str(label)), str(label)))
    return {class_key(label): label for label in rarest_first}
