"""Survey XYZ files, whose readings are broken up by comments and by the headers of lines."""

import re

from skcovprec.io._numbers import is_number

# Geosoft's kinds of line with their numbers, and GMT's mark of a segment.
_LINE_HEADER = re.compile(
    r"\s*(line|tie|trend|base|test|random|special)[ \t:]+[a-z]*-?\d[\w.:-]*"
    r"(\s+(flight|date)\b.*)?\s*|>(\s+[^\d\s.+-].*|\s+-[a-z].*|\s*)",
    re.IGNORECASE,
)
_FIELDS = re.compile(r"[^\s,;]+")


def without_line_headers(lines: list[str]) -> list[str]:
    """A survey's rows of readings, under the comment that names their columns.

    The other lines become blank, so each keeps its number. Any other text is returned as it is.
    """
    is_comment = [line.lstrip().startswith("/") for line in lines]
    is_header = [bool(_LINE_HEADER.fullmatch(line)) for line in lines]
    if not (any(is_comment) or any(is_header)):
        return lines
    rows = [k for k, line in enumerate(lines) if line.strip() and not is_comment[k] | is_header[k]]
    readings = [k for k in rows[:20] if sum(map(is_number, _FIELDS.findall(lines[k]))) > 2]
    # In other tables a row may well start with a slash, as a path does.
    numeric = readings and is_number(_FIELDS.findall(lines[readings[0]])[0])
    above = lines[: readings[0]] if numeric else []
    if not ((readings and any(is_header)) or any(re.match(r"\s*/(?!/)", line) for line in above)):
        return lines
    kept = [""] * len(lines)
    for k in rows:
        kept[k] = lines[k]
    if readings[0] == rows[0]:
        width = len(_FIELDS.findall(lines[rows[0]]))
        separator = next((mark for mark in "\t;," if mark in lines[rows[0]]), " ")
        for k in filter(is_comment.__getitem__, range(rows[0])):
            names = _FIELDS.findall(lines[k].lstrip().lstrip("/"))
            is_named = all(re.match(r"[^\W\d]", name) for name in names)
            if len(set(names)) == len(names) == width and is_named:  # Units repeat.
                kept[:k], kept[k] = [""] * k, separator.join(names)
    return kept
