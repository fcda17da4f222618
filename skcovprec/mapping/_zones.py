"""The means and totals over zones, as a table."""

import warnings
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.io._table import unique_names
from skcovprec.mapping._job import Job
from skcovprec.mapping._places import Zones


def zone_results(
    job: Job, estimator: Any, targets: Any, zones: Zones, wanted: Bools
) -> tuple[Any, Floats]:
    """The table, and the layers of the outputs, in which each point has its zone's results.

    `targets` are the points that are `wanted`. A zone that has none has a weight of zero.
    """
    pd, outputs, count = optional("pandas"), job.outputs, len(zones.names)
    used = zones.weights[wanted] > 0
    if not used.any():
        raise ValueError("Every place that has a weight stays empty, so no zone has a mean.")
    found = estimator.predict_zones(
        targets[used],
        zones.numbers[wanted][used],
        zones.weights[wanted][used],
        outputs.statistics.levels,
        outputs.statistics.thresholds,
        outputs.include_noise,
        job.options.seed,
    )
    served, columns = found.pop("zone"), {}
    for name, values in found.items():
        columns[name] = np.full(
            (count, values.size // len(served)), 0.0 if name == "weight" else np.nan
        )
        columns[name][served] = values.reshape(len(served), -1)
    weight = columns.pop("weight")[:, 0]
    if (partial := weight < (1 - 1e-9) * np.bincount(zones.numbers, zones.weights, count)).any():
        warnings.warn(
            f"{partial.sum():,} of {count:,} zones have places that stay empty, such as "
            f"{zones.label(int(partial.argmax()))}. Their weights and totals leave those out.",
            stacklevel=2,
        )
    parts = {
        prefix: {"weight": weight} | {name: values[:, j] for name, values in columns.items()}
        for prefix, j in outputs.variables_of(estimator).items()
    }
    job.zones = zones, parts
    results = {"weight": weight}
    for prefix, own in parts.items():
        results |= {f"{prefix}_" * bool(prefix) + name: own[name] for name in columns}
    names = unique_names([*results, *map(str, zones.names)])[len(results) :]
    table = pd.concat([zones.names.set_axis(names, axis=1), pd.DataFrame(results)], axis=1)
    return table, outputs.of_zones(list(parts.values()))[:, zones.numbers]
