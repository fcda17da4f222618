"""Tables of results as text, for people to read."""

from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.estimators.report._summary import aligned_table

_MOST_PRINTED = 20  # Rows.


def cell_text(value: Any, digits: int = 4) -> str:
    """For people to read: rounded, and without control characters."""
    if isinstance(value, float | np.floating):
        if abs(float(value)) < 10_000 and value % 1 == 0:  # Such as a year.
            return f"{value:.0f}"
        rounded = float(f"{value:.{digits}g}")
        return "" if np.isnan(value) else f"{rounded:,.12g}"
    text = "" if value is None or optional("pandas").isna(value) else str(value)
    return "".join(
        c if c.isprintable() or c == "\n" else "?" for c in text.removesuffix(" 00:00:00")
    )


def text_rows(table: Any, n_names: int) -> list[list[str]]:
    """The header and the rows. The first `n_names` columns are not rounded to four digits."""
    rows = table.itertuples(index=False, name=None)
    cells = [[cell_text(x, 9 if k < n_names else 4) for k, x in enumerate(row)] for row in rows]
    return [list(map(cell_text, table.columns)), *cells]


def printed(title: str, table: Any, n_names: int) -> str:
    rest = [f"The other {len(table) - _MOST_PRINTED:,} are in the output."] * (
        len(table) > _MOST_PRINTED
    )
    return "\n".join(
        ["", f"{title}:", *aligned_table(text_rows(table[:_MOST_PRINTED], n_names)), *rest]
    )
