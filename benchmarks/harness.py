"""Running one contender in a process of its own, for its time and peak memory."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

DATA = Path(os.environ.get("SKCOVPREC_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


@dataclass(frozen=True)
class Measurement:
    """`result` is None, and `seconds` a lower bound, if the time limit ended the run."""

    seconds: float
    peak_mb: float
    result: Any


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's memory too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _child(pipe: Connection, task: Callable[..., Any], args: tuple[Any, ...]) -> None:
    start = time.perf_counter()
    result = task(*args)
    pipe.send(Measurement(time.perf_counter() - start, _peak_mb(), result))


def measure(task: Callable[..., Any], *args: Any, limit: float | None = None) -> Measurement:
    """Run `task(*args)` in a fresh process. Imports at the top of its module are not timed."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, task, args))
    process.start()
    theirs.close()
    try:
        if limit is not None and not ours.poll(limit):
            return Measurement(limit, float("nan"), None)
        return ours.recv()
    except EOFError:
        raise RuntimeError(f"{task.__name__} failed; its error is above.") from None
    finally:
        process.kill()
        process.join()


def machine() -> str:
    """One line on the hardware."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for the manual."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
