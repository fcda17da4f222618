"""Dates and times as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np

from skcovprec._labels import is_missing
from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.io._numbers import Column

ORDERS = ("ymd", "dmy", "mdy")
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01", "us")
_PIVOT = 69  # Two-digit years from here on are of the 1900s, as POSIX has it.

# The first letters of each month in English, German, French, Spanish, Portuguese and Italian.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|maer", "a[pbv]r", "ma[yig]", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ck]t|out|ott", "nov", "de[cz]|dic"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:^|t|,?\s+)(?:(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r"|(?:(?<=\dt)|(?=\d{4}\s*(?:utc|gmt|z)))(\d\d)(\d\d)?(\d\d)?)"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_FIELDS = re.compile(r"\d+|[a-z]{3,}")


def days_since_1970(dates: Any) -> Any:
    """The number that a model takes for a date, with NaN for a missing one."""
    return (np.asarray(dates, "M8[us]") - _EPOCH) / _DAY


def dates_from_days(days: Any) -> Any:
    """To the nearest millisecond, which is well above the rounding of such a float."""
    return _EPOCH + np.round(np.asarray(days) * 86_400_000).astype("m8[ms]")


def as_numbers(columns: Any) -> Floats:
    """A data frame of numbers and dates as floats."""
    return np.column_stack(
        [
            days_since_1970(c) if c.dtype.kind == "M" else c.to_numpy(float)
            for _, c in columns.items()
        ]
    )


def dates_in_zone(days: Any, zone: tzinfo | None) -> Any:
    """As `dates_from_days`, on the clock of the `zone` if there is one."""
    dates = dates_from_days(days)
    return (
        dates if zone is None else optional("pandas").to_datetime(dates, utc=True).tz_convert(zone)
    )


def label_text(label: Any) -> str:
    """A layer's label. A time is shown without a fraction of a second that is zero."""
    return re.sub(r"(?<=:\d\d)\.0+$", "", str(label))


def _split_clock(text: str) -> tuple[str, timedelta, timedelta | None]:
    """The date, the time of day in UTC, and how far any time zone is ahead of that."""
    if not (found := _CLOCK.search(text)):
        return text, timedelta(), None
    fields = found.group(1, 2, 3) if found[1] else found.group(4, 5, 6)
    hours, minutes, seconds = (float((field or "0").replace(",", ".")) for field in fields)
    if hours > (12 if found[7] else 24) or minutes >= 60 or seconds >= 61:
        raise ValueError(text)
    if found[7]:
        hours = hours % 12 + (12 if found[7] == "p" else 0)
    ahead = timedelta(hours=int(found[10] or 0), minutes=int(found[11] or 0))
    clock = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    ahead = -ahead if found[9] == "-" else ahead
    return text[: found.start()], clock - ahead, ahead if found[8] or found[9] else None


def _calendar_day(text: str, order: str) -> datetime:
    """A year of four digits and a month's name settle their own places, whatever the `order`."""
    if not text:
        return datetime(1970, 1, 1)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b", "", _WEEKDAY.sub("", text))
    if re.search(r"[^-/.,\s]", _FIELDS.sub("", text)):
        raise ValueError(text)
    fields = (
        [text[:4], text[4:6], text[6:]] if re.fullmatch(r"\d{8}", text) else _FIELDS.findall(text)
    )
    named = [field for field in fields if field.isalpha()]
    is_year = [field.isdigit() and len(field) == 4 for field in fields]
    if len(fields) == 2 and any(is_year) and (named or not re.search("[.,]", text)):
        fields, order = [*(fields if is_year[0] else fields[::-1]), "1"], "ymd"
    elif len(fields) != 3:
        raise ValueError(text)
    elif is_year[0]:
        order = "ymd"
    elif named:
        order = (
            "mdy" if fields[0] in named else "ymd" if order == "ymd" and not is_year[2] else "dmy"
        )
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(text)
    number = next((k for k, name in enumerate(_MONTHS, 1) if re.match(name, month)), month)
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
    return datetime(century + int(year), int(number), int(day))


def _parse(cell: str, order: str) -> tuple[datetime, timedelta | None] | None:
    """The moment, and its time zone's offset. None if the cell is no date in this order."""
    text = unicodedata.normalize("NFKD", cell.lower().strip().replace("–", "-"))
    text = re.sub(r"[年月]", "-", text).replace("日", "")
    text = re.sub(r"^(\d{8})((?:\d\d){1,3})$", r"\1t\2", text)  # Such as 202403311430.
    try:
        day, clock, ahead = _split_clock("".join(c for c in text if not unicodedata.combining(c)))
        return _calendar_day(day.strip(), order) + clock, ahead
    except (ValueError, OverflowError):
        return None


def is_date(cell: str) -> bool:
    return bool(cell) and any(_parse(cell, order) for order in ORDERS)


def zone_of(cells: Sequence[str]) -> tzinfo | None:
    """The time zone that the cells are written in, or UTC if they have several."""
    cells = list({cell[-6:]: cell for cell in cells}.values())  # A zone is at the end.
    readings = (next(filter(None, (_parse(cell, o) for o in ORDERS)), None) for cell in cells)
    offsets = {found[1] for found in readings if found and found[1] is not None}
    return timezone(offsets.pop() if len(offsets) == 1 else timedelta()) if offsets else None


def read_dates(column: Column, order: str | None, nodata: Sequence[str]) -> Any:
    """The cells as datetime64 in UTC. Without an `order`, the cells must allow only one."""
    cells = [c for c in dict.fromkeys(column.cells) if not is_missing(c) and c not in nodata]
    orders: tuple[str, ...] = ORDERS
    if order:
        orders = (order,)
    elif all(cell[:4].isdigit() for cell in cells):
        orders = ("ymd",)
    elif any(re.search("[a-zA-Z]{3}", cell) for cell in cells[:1]):
        orders = ("dmy", "mdy")  # Beside a month's name, a year of two digits comes last.
    readings: dict[str, list[Any]] = {each: [] for each in orders}
    for cell in cells:
        found = {each: _parse(cell, each) for each in readings}
        if not any(found.values()):
            how = (
                "" if not is_date(cell) else f" in the order {' or '.join(readings)}, as others are"
            )
            raise ValueError(
                f"{column.about(cell)} is not a date{how}. Write it as 2024-03-31 or "
                f"2024-03-31T14:30, or if it marks a missing value, give it as {option('nodata')}."
            )
        readings = {each: moments for each, moments in readings.items() if found[each]}
        for each, moments in readings.items():
            moments.append(found[each])
    first, *others = readings.values()
    for k, cell in enumerate(cells):
        if rival := next((other[k] for other in others if other[k] != first[k]), None):
            raise ValueError(
                f"{column.about(cell)} is ambiguous: its day and month may be those of "
                f"{first[k][0]:%d %B %Y} or of {rival[0]:%d %B %Y}. Give "
                f"{option('date_order', *readings)}."
            )
        if (first[k][1] is None) != (first[0][1] is None) and ":" in cell and ":" in cells[0]:
            raise ValueError(
                f"{column.about(cell)}: some times have a time zone and some have none. Give it "
                "for all of them, or for none."
            )
    moments_of = {cell: moment for cell, (moment, _) in zip(cells, first, strict=True)}
    return np.array([moments_of.get(cell) for cell in column.cells], "M8[us]")
