"""What the name of a column says about the coordinate in it."""

import re

_ROLES = {
    "lon": {"lon", "long", "lng", "longitude", "longitud", "longitudine"},
    "lat": {"lat", "latitude", "latitud", "latitudine"},
    "easting": {"easting", "eastings", "east", "rechtswert", "ostwert", "este", "utme"},
    "northing": {"northing", "northings", "north", "hochwert", "nordwert", "norte", "utmn"},
    "x": {"x", "xcoord", "coordx", "utmx", "xutm"},
    "y": {"y", "ycoord", "coordy", "utmy", "yutm"},
}
_INITIALS = {"e": "easting", "n": "northing"}
_BESIDE_INITIALS = {"utm", "coord", "m", "km", "ft"}
_DATES = {"date", "dates", "day", "time", "datetime", "datum", "fecha", "data", "yyyymmdd", "ymd"}
_FURTHER_AXES = {"z", "depth", "t", "time", "date", "datetime", "day"}

EASTWARD, NORTHWARD = ("lon", "easting", "x"), ("lat", "northing", "y")


def words_of(name: str, digits: bool = False) -> set[str]:
    """With `digits`, those of NO2 and PM10 are part of the word."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return set(re.findall("[a-z0-9]+" if digits else "[a-z]+", spaced))


def role_of(name: str) -> str:
    """One of `EASTWARD` and `NORTHWARD`, or "" if the name does not say."""
    words = words_of(name)
    initial = _INITIALS.get("".join(words - _BESIDE_INITIALS), "")
    return next((role for role, names in _ROLES.items() if words & names), initial)


def coordinates_among(names: list[str]) -> list[int]:
    """The one easting and northing, and any depth or time. None are known without that pair."""
    pair = [
        [j for j, name in enumerate(names) if role_of(name) in r] for r in (EASTWARD, NORTHWARD)
    ]
    # Beside another name for the axis, N is more likely to be nitrogen or a count.
    pair = [[j for j in found if names[j].lower() not in _INITIALS] or found for found in pair]
    if list(map(len, pair)) != [1, 1]:
        return []
    further = [j for j, name in enumerate(names) if name.lower() in _FURTHER_AXES]
    # Among other covariates, a depth is as likely to be one of them.
    return pair[0] + pair[1] + (further if len(further) + 2 == len(names) else [])


def names_dates(name: str) -> bool:
    return bool(words_of(name) & _DATES)
