"""Degrees with minutes and seconds, or with a hemisphere."""

import re

_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+−–NSEW]?)\s*{_PART}(?:(?:\s*(?:[°º˚dD:-]|deg)\s*|\s+){_PART}"
    rf"(?:(?:\s*['′’´m:-]\s*|\s+){_PART})?)?\s*(?:[°º˚'′’´\"″”]{{1,2}}|(?<=\d)[ms](?=\s*[NSEW]))?"
    r"\s*([NSEWnsew]?)"
)
_PACKED = re.compile(r"(\d\d(?=.*[NS])|\d{3}(?=.*[EW]))(\d\d)(\d\d(?:\.\d+)?)?([NSEW])")
_UNMISTAKABLE = re.compile(r"[°º˚].*[\dNSEW]|^(?=.*[NSEW]).*\d[^\d.,]+\d")
_LONGEST = 40  # Characters. Whole lines are tried as cells while a separator is sought.


def degrees(cell: str, is_coordinate: bool) -> float | None:
    """The angle in decimal degrees, or None if the cell is no angle.

    Such forms as 12:30:15 and 10 N may mean other things, and count only in a known coordinate.
    """
    if len(cell) > _LONGEST or not (is_coordinate or _UNMISTAKABLE.search(cell)):
        return None
    if packed := _PACKED.fullmatch(cell):
        cell = " ".join(filter(None, packed.groups()))
    if not (found := _ANGLE.fullmatch(cell)):
        return None
    before, *fields, after = found.groups()
    parts = [float(field.replace(",", ".")) for field in fields if field]
    if after == "s" and "m" in cell:  # As in 48d51m24s.
        after = ""
    if any(part % 1 for part in parts[:-1]) or parts[0] > 360 or max(parts[1:], default=0) > 60:
        return None
    sides = {side in "-−–SW" for side in (before, after.upper()) if side}
    size = sum(part / 60**k for k, part in enumerate(parts))
    return None if len(sides) > 1 else -size if True in sides else size
