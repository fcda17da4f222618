"""The entry point, where every warning and failure becomes one line."""

import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import skcovprec
from skcovprec._runtime._terms import in_terms
from skcovprec.cli._options import parser

_EXPECTED = (ValueError, OSError, MemoryError, ImportError)


def _report(kind: str, message: object) -> None:
    """One line on standard error, without any control characters that came from a file."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))
    print(f"skcovprec: {kind}: {line}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _report("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # Skipped rows are counted whatever -W says.
        for category in (DeprecationWarning, PendingDeprecationWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        yield


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a request to terminate as Ctrl-C, so that scratch files and workers are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(command: str, input: str, debug: bool, others: Sequence[str] = (), **options: Any) -> None:
    getattr(skcovprec, command)([input, *others] if others else input, **options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        options = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # The console may lack ±, or a column's letters.
    line = shlex.join(["skcovprec", *(sys.argv[1:] if argv is None else argv)])
    try:
        with _plain_warnings(), _stopping_cleanly(), in_terms(command=True, line=line):
            if options.command == "compile":
                from skcovprec.cli._compile import compile_loops

                compile_loops()
            elif options.command == "explore":
                from skcovprec.mapping._explore import explore

                explore(**{k: x for k, x in vars(options).items() if k not in ("command", "debug")})
            else:
                _run(**vars(options))
    except KeyboardInterrupt:
        _report("error", "Interrupted. No file was left half written.")
        return 130
    except Exception as error:
        if options.debug:
            raise
        known = isinstance(error, _EXPECTED) and str(error)
        _report("error", known or f"{type(error).__name__}: {error} (--debug shows where).")
        return 1
    return 0
