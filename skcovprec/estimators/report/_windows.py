"""How `LocalKriging` reports its windows."""

from textwrap import wrap

import numpy as np

from skcovprec._runtime._typing import Floats

_NOTE = (
    "Each window maximises Vecchia's likelihood under a prior about the global fit, and kriges "
    "from its own sites and a sample of those around it. Error bars take these parameters as known."
)


def window_lines(parameters: dict[str, Floats], size: int, n_failed: int) -> list[str]:
    """The spread of the `parameters` at the centres of windows of `size` sites."""
    lengths = parameters["length_scale"].T
    rows = {"variance": parameters["variance"]}
    rows |= {f"length_scale[{k}]": length for k, length in enumerate(lengths)}
    rows |= {name: parameters[name] for name in ("nu", "nugget")}
    lines = [f"LocalKriging: {lengths.shape[1]:,} window(s) of {size:,} sites.", ""]
    lines.append(f"{'at their centres':<18}{'10%':>12}{'median':>12}{'90%':>12}")
    for name, values in rows.items():
        if np.isfinite(values).all():
            cells = (f"{value:>12.4g}" for value in np.quantile(values, [0.1, 0.5, 0.9]))
            lines.append(f"{name:<18}{''.join(cells)}")
    failed = f" In {n_failed:,} the likelihood was singular, and the global fit stands."
    return [*lines, "", *wrap(_NOTE + failed * bool(n_failed), 88)]
