"""How long Ctrl-C can take to stop a fit: python -m benchmarks.interrupts [--cold] [CASE ...].

A timer raises `KeyboardInterrupt` as Ctrl-C does, ever later, until a fit gets to its end. So
each fit but the first also shows that an interrupted estimator can be fitted again. With
`--cold` nothing has been compiled before.
"""

import argparse
import os
import signal
import tempfile
import traceback
import warnings
from time import perf_counter

from sklearn.base import clone

from benchmarks.harness import measure
from benchmarks.scaling import CASES, problem


def interrupt(name, data, growth):
    """The delay of each interrupt, with where it struck."""
    warnings.simplefilter("ignore")
    gp, delays, after = clone(CASES[name][0]).set_params(random_state=0), [], 0.3
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    while True:
        due = perf_counter() + after
        try:
            signal.setitimer(signal.ITIMER_REAL, after)
            gp.fit(data["X"], data["y"])
            signal.setitimer(signal.ITIMER_REAL, 0)
            return delays + [(perf_counter() - due, "ignored")] * (perf_counter() > due)
        except KeyboardInterrupt as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [f for f in frames if "skcovprec" in f.filename and "_parallel" not in f.filename]
            delays.append((perf_counter() - due, own[-1].name))
        after *= growth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--sites", type=int, default=200_000)
    parser.add_argument("--growth", type=float, default=1.5, help="of the time to each interrupt")
    parser.add_argument("--cold", action="store_true")
    options = parser.parse_args()
    print("| case | interrupts | longest delay, s | in |\n| --- | --- | --- | --- |")
    for name in options.cases:
        data = problem(options.sites, CASES[name][1])
        with tempfile.TemporaryDirectory() as cache:
            os.environ.update({"NUMBA_CACHE_DIR": cache} if options.cold else {})
            delays = measure(interrupt, name, data, options.growth).result
        delay, place = max(delays, default=(0.0, ""))
        print(f"| {name} | {len(delays)} | {delay:.2f} | `{place}` |", flush=True)


if __name__ == "__main__":
    main()
