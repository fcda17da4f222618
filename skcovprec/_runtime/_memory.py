"""Refusing work that would not fit in memory, before it is allocated."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/")
_TRIFLE = 2**26  # Less is never refused: looking would cost more than it saves.
_USABLE = 0.9  # Of what is free, since estimates leave out small arrays.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "(?:in)?active_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
}


class Refusal(MemoryError):
    """Work that was not started, with what to change."""


class _Budget(NamedTuple):
    limit: float
    used: float


class _WindowsStatus(ctypes.Structure):
    """MEMORYSTATUSEX. What can be committed is physical memory and the paging file together."""

    _fields_ = (
        *((name, ctypes.c_uint32) for name in ("length", "load")),
        *((name, ctypes.c_uint64) for name in ("physical", "physical_free")),
        *((name, ctypes.c_uint64) for name in ("commit", "commit_free")),
        ("virtual", ctypes.c_uint64 * 3),
    )


def _read(path: str | Path) -> str:
    try:
        return (_ROOT / path).read_text(errors="replace")
    except OSError:
        return ""


def _entry(text: str, name: str) -> int:
    """The sum of the numbers on the lines that start with `name`."""
    return sum(map(int, re.findall(rf"^{name}:?\s+(\d+)", text, re.MULTILINE)))


def _machine() -> Iterator[_Budget]:
    info = _read("proc/meminfo")
    total, free = (1024 * _entry(info, name) for name in ("MemTotal", "MemAvailable"))
    if total:
        yield _Budget(total, total - free if "MemAvailable" in info else 0)
        return
    with suppress(AttributeError, ValueError, OSError):
        yield _Budget(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0)


def _windows() -> Iterator[_Budget]:
    status, libraries = (
        _WindowsStatus(ctypes.sizeof(_WindowsStatus)),
        getattr(ctypes, "windll", None),
    )
    if libraries and libraries.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        yield _Budget(status.physical, status.physical - status.physical_free)
        yield _Budget(status.commit, status.commit - status.commit_free)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """The version and folder of this process's control groups, and of all those above them."""
    groups = re.findall(r"^\d+:([^:]*):(.*)$", _read("proc/self/cgroup"), re.MULTILINE)
    mounts = r"^(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, kind, options in re.findall(
        mounts, _read("proc/self/mountinfo"), re.MULTILINE
    ):
        wanted = "memory" if kind == "cgroup" else ""
        for controllers, group in groups:
            if wanted in controllers.split(",") and wanted in ["", *options.split(",")]:
                # A container may see only its own part of the hierarchy.
                own = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                yield from ((kind, mount / folder) for folder in (own, *own.parents))


def _cgroups() -> Iterator[_Budget]:
    for kind, folder in _cgroup_folders():
        limit, usage, cache = _CGROUP_FILES[kind]
        with suppress(ValueError):  # "max", or no such file.
            # The kernel gives up cached files before it kills anything.
            used = int(_read(folder / usage) or 0) - _entry(_read(folder / "memory.stat"), cache)
            yield _Budget(int(_read(folder / limit)), max(used, 0))


def _resource_limits() -> Iterator[_Budget]:
    try:
        import resource
    except ImportError:  # Windows has none.
        return
    status = _read("proc/self/status")
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield _Budget(limit, 1024 * _entry(status, name))


def _budgets() -> list[_Budget]:
    return [_Budget(float("inf"), 0), *_machine(), *_windows(), *_cgroups(), *_resource_limits()]


def memory_limit() -> float:
    """Bytes that the process may use in all, on this machine and under every limit set on it."""
    return min(budget.limit for budget in _budgets())


def memory_available() -> float:
    """Bytes that it may still allocate."""
    return _USABLE * max(min(budget.limit - budget.used for budget in _budgets()), 0)


def _gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.{1 if n_bytes >= 1e9 else 2}f} GB"


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise a MemoryError that says what to change if `n_bytes` more are too many."""
    if n_bytes > _TRIFLE and n_bytes > (available := memory_available()):
        raise Refusal(
            f"{what} would need {_gigabytes(n_bytes)}, and this process may use "
            f"{_gigabytes(available)} more. {remedy}"
        )


@contextmanager
def explaining_shortage(what: str, remedy: str) -> Iterator[None]:
    """Add what to change to a failed allocation that no estimate foresaw."""
    try:
        yield
    except Refusal:
        raise
    except MemoryError as error:
        raise Refusal(f"{what} ran out of memory. {remedy}") from error
