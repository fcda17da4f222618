"""How `AutoKriging` reports its race."""

from textwrap import wrap
from typing import Any

import numpy as np

from skcovprec.estimators.report._overview import labelled, score_text
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.inference.selection._race import Outcome


def race_results(outcome: Outcome) -> dict[str, Any]:
    """`cv_results_`."""
    entries, table = outcome.candidates, outcome.standings
    results: dict[str, Any] = {
        "name": [entry.name for entry in entries],
        "kernel": [entry.kernel for entry in entries],
        "trend": [entry.model.trend for entry in entries],
        "warp": [entry.model.warp for entry in entries],
        "n_parameters": np.array([entry.complexity for entry in entries]),
    }
    for key in ("crps", "rmse", "coverage", "behind", "std_behind", "misfit"):
        results[key] = np.full(len(entries), np.nan)
        if table:
            results[key][[entry.trial is not None for entry in entries]] = getattr(table, key)
    scores = np.nan_to_num(results["crps"], nan=np.inf)
    results["rank"] = 1 + np.searchsorted(np.sort(scores), scores)
    return results


def held_out_line(results: dict[str, Any], winner: int) -> list[str]:
    """The winner's scores in the race, if there was one."""
    rmse, crps = results["rmse"][winner], results["crps"][winner]
    text = f"{score_text(rmse, crps)}, at the held-out sites of the race below"
    return [] if np.isnan(crps) else [labelled("", text)]


def race_table(results: dict[str, Any], winner: int, validation: str, rule: str) -> list[str]:
    """The race, as lines of `summary()`."""
    heading = wrap(f"AutoKriging: {validation}", 88)
    if np.isnan(results["crps"]).all():
        return heading
    rows = [
        [
            "candidate",
            "trend",
            "parameters",
            "CRPS",
            "behind",
            "s.e.",
            "RMSE",
            "coverage",
            "misfit",
            "",
        ]
    ]
    best = np.nanmin(results["crps"]) or 1.0
    for k in np.argsort(results["rank"], kind="stable"):
        scores = [
            f"{results['crps'][k]:#.4g}",
            *(f"{results[key][k] / best:.1%}" for key in ("behind", "std_behind")),
            f"{results['rmse'][k]:#.4g}",
            f"{results['coverage'][k]:.3f}",
            f"{np.expm1(results['misfit'][k]):.0%}",
            "chosen" if k == winner else "",
        ]
        if np.isnan(results["crps"][k]):
            scores = [""] * 6 + ["failed"]
        name = results["name"][k] + (
            f", {warp}" if (warp := results["warp"][k]) is not None else ""
        )
        model = name, str(results["trend"][k]), str(results["n_parameters"][k])
        rows.append([*model, *scores])
    return [*heading, "", *aligned_table(rows), *wrap(rule, 88)]
