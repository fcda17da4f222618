"""One HTML page about a map, which needs no network."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from io import BytesIO
from typing import Any

import skcovprec
from skcovprec._runtime._extras import optional
from skcovprec.io._paths import atomic
from skcovprec.mapping._job import Job
from skcovprec.mapping._picture import PLAIN_TEXT, Section, sections
from skcovprec.mapping._sheet import Sheet
from skcovprec.mapping._tables import cell_text, text_rows
from skcovprec.mapping._validation import score_rows

_MOST_ROWS = 1000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; break-after: avoid }
img { max-width: 100%; height: auto; break-inside: avoid }
pre { background: #f5f5f5; padding: .8rem; overflow-x: auto; font-size: .85rem }
pre.command { white-space: pre-wrap }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e4e4; text-align: right;
         white-space: pre; vertical-align: top }
th:first-child, td:first-child { text-align: left }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.5rem }
dt { font-weight: 600 }
dd { margin: 0 }
.note { color: #555; font-size: .9rem }
"""
_TERMS = (
    "The sill is the variance of values that are far apart, the range is the distance beyond which "
    "they are nearly unrelated, and the nugget is the variance that is left at one place."
)
_SCORES = (
    "Values were held out and predicted from the rest, with the covariance kept as fitted. Errors "
    "are in the units of the data, and lower is better. The coverage should be near 0.95."
)
_ZONES = "A zone's total is its mean times its weight, and std is the size of the likely error."
_THRESHOLDS = (
    " Each threshold has the chance that the zone's mean is above it. Then come the weight, the "
    "total and the mean of the part of the zone that is, with 90% intervals."
)


def _tag(name: str, text: object, kind: str = "") -> str:
    """All text enters the page through here."""
    return f"<{name}{f' class={kind!r}' if kind else ''}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str]) -> list[str]:
    found = "".join(_tag("li", item) for item in items if item)
    return [f"<ul>{found}</ul>"] if found else []


def _table(rows: Sequence[Sequence[str]]) -> str:
    lines = ("".join(_tag("td" if k else "th", x) for x in row) for k, row in enumerate(rows))
    return f"<div class='wide'><table>{''.join(f'<tr>{x}</tr>' for x in lines)}</table></div>"


def _image(section: Section) -> str:
    content = BytesIO()
    with optional("matplotlib").rc_context(PLAIN_TEXT):
        figure = optional("matplotlib.figure").Figure(section.size, layout="constrained")
        section.draw(figure)
        figure.savefig(content, format="png", dpi=110)
    source = f"data:image/png;base64,{b64encode(content.getvalue()).decode()}"
    return f'<img alt="{escape(section.about)}" src="{source}">'


def _model(job: Job) -> list[str]:
    if job.first is None:
        return [_tag("p", "No gap was filled, so no model was fitted.")]
    terms = "".join(_tag("dt", label) + _tag("dd", text) for label, text in job.brief(job.first))
    later = [_tag("p", "Each layer has its own model. This is the first.")] * (job.n_fits > 1)
    return [*later, f"<dl>{terms}</dl>", *[_tag("p", _TERMS, "note")] * ("<dt>sill<" in terms)]


def _frame(table: Any, n_names: int) -> list[str]:
    rest = f"The first {_MOST_ROWS:,} of {len(table):,} rows are shown."
    found = [_table(text_rows(table[:_MOST_ROWS], n_names))]
    return found + [_tag("p", rest, "note")] * (len(table) > _MOST_ROWS)


def _zones(job: Job) -> list[str]:
    """For each variable, a table of means and totals, and one for each threshold."""
    if job.zones is None:
        return []
    (zones, parts), pd, found = job.zones, optional("pandas"), []

    def table(columns: dict[str, Any]) -> list[str]:
        return _frame(pd.concat([zones.short, pd.DataFrame(columns)], axis=1), zones.short.shape[1])

    for prefix, own in parts.items():
        found += [_tag("h3", prefix)] * bool(prefix)
        found += table({name: x for name, x in own.items() if "above_" not in name})
        for name in (name for name in own if name.startswith("above_")):
            columns = {"chance for the mean": own[name]}
            for kind in ("weight", "total", "mean"):
                each = (map(cell_text, own[f"{kind}_{name}{end}"]) for end in ("", "_low", "_high"))
                texts = zip(*each, strict=True)
                columns[f"{kind} above"] = [x and f"{x}\n({a} to {b})" for x, a, b in texts]
            found += [_tag("h3", f"{prefix} {name.replace('_', ' ')}".strip()), *table(columns)]
    notes = _ZONES + _THRESHOLDS * bool(job.outputs.statistics.thresholds)
    return [_tag("p", notes, "note"), *found]


def write_report(job: Job, sheets: list[Sheet], name: str, path: str) -> None:
    options, fit, pictures = job.options, job.first, sections(job, sheets, name)

    def images(topic: str) -> list[str]:
        return [_image(section) for section in pictures if section.topic == topic]

    scores = (
        [_table(score_rows(fit.held_out)), _tag("p", _SCORES, "note")]
        if fit and fit.held_out
        else []
    )
    early, late = options.warned[: job.n_early], options.warned[job.n_early :]
    cautions = dict.fromkeys([*late, *(fit.cautions if fit else ())])
    details = _tag("summary", "The estimates and the approximations")
    parts = {
        "Data": _list([f"Read from {options.input}.", *job.said, *early]),
        "Maps": images("maps"),
        "Zones": _zones(job) + images("zones"),
        "Suggested sites": _frame(*job.suggested) if job.suggested else [],
        "Model": _model(job),
        "Validation": (scores or [_tag("p", "The map was not cross-validated.")])
        + images("checks"),
        "Cautions": _list(cautions) or [_tag("p", "None.")],
        "How it was made": [
            _tag("pre", options.command, "command"),
            _tag("p", f"skcovprec {skcovprec.__version__}", "note"),
            *([f"<details>{details}{_tag('pre', fit.description)}</details>"] if fit else []),
        ],
    }
    body = [x for title, part in parts.items() if part for x in (_tag("h2", title), *part)]
    page = [
        "<!DOCTYPE html><html lang='en'><head><meta charset='utf-8'>",
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        "<meta name='viewport' content='width=device-width, initial-scale=1'>",
        f"{_tag('title', f'Map of {name}')}<style>{_STYLE}</style></head><body>",
        _tag("h1", f"Map of {name}"),
        *body,
        "</body></html>\n",
    ]
    with atomic(path) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8", errors="replace")
