"""`Cokriging` on public data: accuracy, likelihoods, and its cost beside that of one variable.

python -m benchmarks.cokriging [jura] [likelihoods] [scale]
"""

import sys
import time

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, machine, measure, print_table
from skcovprec import Cokriging, DifferenceFilterGP

HELD_OUT = 1000  # Of the 45,000 sites, to compare the predictions at.


def jura():
    """Cadmium at the 100 test sites, given nickel and zinc at all 359."""
    soil = pd.read_csv(DATA / "jura_all.csv")
    X, logs, test = soil[["x", "y"]], np.log(soil[["Cd", "Ni", "Zn"]]), soil["split"] == "test"
    logs.loc[test, "Cd"] = np.nan
    together = Cokriging().fit(X, logs).predict(X[test], return_std=True)
    alone = DifferenceFilterGP().fit(X[~test], logs["Cd"][~test]).predict(X[test], return_std=True)
    rows, truth = [], soil["Cd"][test]
    for name, (mean, std) in ("Cokriging", np.array(together)[..., 0]), ("cadmium alone", alone):
        errors = (np.abs(truth - np.exp(x)).mean() for x in (mean, mean + std**2 / 2))
        coverage = np.mean(np.abs(np.log(truth) - mean) < 1.96 * std)
        rows.append([name, *(f"{x:.4f}" for x in errors), f"{coverage:.2f}"])
    print_table(["jura_all", "MAE of the median", "MAE of the mean", "95% coverage"], rows)


def _wells():
    wells = pd.read_csv(DATA / "bangladesh_wells.csv")
    wells["repeat"] = wells.groupby(["lon", "lat", "element"]).cumcount()
    wide = wells.pivot(index=["lon", "lat", "repeat"], columns="element", values="log_value")
    return wide.index.to_frame()[["lon", "lat"]], wide


def _weather():
    weather = pd.read_csv(DATA / "pnw_weather.csv")
    return weather[["x", "y", "z"]], weather[["pressure", "temperature"]]


def likelihoods():
    """The stored ones are Vecchia's, of multivariate Matérn models on the same coordinates."""
    stored = pd.read_csv(DATA / "reference/multivariate_matern_fits.csv", index_col=[0, 1])
    models, rows = ["independent", "parsimonious", "unconstrained"], []
    for name, (X, Y) in ("pnw_weather", _weather()), ("bangladesh_wells", _wells()):
        start = time.perf_counter()
        gp = Cokriging(random_state=0).fit(X, Y)
        own = f"{time.perf_counter() - start:.1f}", f"{gp.log_marginal_likelihood():.1f}"
        theirs = (f"{stored['loglik'][name, model]:.1f}" for model in models)
        rows.append([name, len(gp.kernel_), *own, *theirs])
    print_table(["data", "structures", "seconds", "log-likelihood", *models], rows)


def _fit(columns, n_sites):
    """Seconds and CPU seconds to fit, and then the RMSE and the coverage at other sites."""
    with np.load(DATA / "kaust2022_3a1.npz") as file:
        order = np.random.default_rng(0).permutation(len(file["X"]))[:n_sites]
        X, Y = file["X"][order], file["y"][order][:, columns]
    gp = (Cokriging if len(columns) > 1 else DifferenceFilterGP)(random_state=0)
    start = np.array([time.perf_counter(), time.process_time()])
    gp.fit(X[HELD_OUT:], Y[HELD_OUT:])
    seconds = [time.perf_counter(), time.process_time()] - start
    mean, std = (x.reshape(HELD_OUT, -1) for x in gp.predict(X[:HELD_OUT], return_std=True))
    errors = np.abs(mean - Y[:HELD_OUT])
    return seconds, np.sqrt(np.mean(errors**2, axis=0)), np.mean(errors < 1.96 * std, axis=0)


def scale():
    for columns in [0], [0, 1]:  # So that nothing is compiled while the clock runs.
        _fit(columns, HELD_OUT + 2100)
    tasks = {"first alone": [0], "second alone": [1], "Cokriging": [0, 1]}
    runs, rows = {name: measure(_fit, columns, None) for name, columns in tasks.items()}, []
    for name, run in runs.items():
        seconds, *scores = run.result
        texts = (", ".join(f"{x:.4g}" for x in score) for score in scores)
        rows.append([name, *(f"{x:.1f}" for x in seconds), f"{run.peak_mb:.0f}", *texts])
    print_table(["kaust2022_3a1", "seconds", "CPU s", "peak MB", "RMSE", "95% coverage"], rows)
    first, second, both = (run.result[0] for run in runs.values())
    ones = {"the first": first, "the second": second, "their mean": (first + second) / 2}
    rows = [[name, *(f"{x:.1f}×" for x in both / one)] for name, one in ones.items()]
    print_table(["two variables against", "time", "CPU time"], rows)


def main():
    print(machine(), end="\n\n")
    for part in jura, likelihoods, scale:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
