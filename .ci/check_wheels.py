"""Resolve the package's requirements to wheels for each platform, with `pip download`.

Usage: python .ci/check_wheels.py [PLATFORM ...]

A requirement that a marker leaves out on some platform must be named in the README.
"""

import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PYTHON = "3.12"


@dataclass(frozen=True)
class Platform:
    """`tags` are those of the wheels that it takes."""

    sys_platform: str
    machine: str
    tags: tuple[str, ...]


def linux(machine):
    glibc = [f"manylinux_2_{minor}_{machine}" for minor in range(28, 16, -1)]
    return Platform("linux", machine, (*glibc, f"manylinux2014_{machine}"))


PLATFORMS = {
    "linux-x86-64": linux("x86_64"),
    "linux-arm": linux("aarch64"),
    "macos-x86-64": Platform("darwin", "x86_64", ("macosx_15_0_x86_64",)),
    "macos-arm": Platform("darwin", "arm64", ("macosx_15_0_arm64",)),
    "windows-x86-64": Platform("win32", "AMD64", ("win_amd64",)),
    "windows-arm": Platform("win32", "ARM64", ("win_arm64",)),
}


def requirements(platform):
    """Those of the extra `all` that apply, and the names of the others.

    pip would judge their markers by the machine that it runs on.
    """
    extras = [PROJECT["optional-dependencies"][name] for name in ("io", "plot", "dask")]
    environment = {"sys_platform": platform.sys_platform, "platform_machine": platform.machine}
    wanted, left_out = [], []
    for text in sum(extras, PROJECT["dependencies"]):
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate(environment):
            left_out.append(requirement.name)
        elif requirement.name != PROJECT["name"]:
            wanted.append(text.partition(";")[0])
    return wanted, left_out


def check(name, folder):
    wanted, left_out = requirements(PLATFORMS[name])
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    if unnamed := [package for package in left_out if package not in readme]:
        sys.exit(f"The README does not say that {name} goes without {', '.join(unnamed)}.")
    line = [sys.executable, "-m", "pip", "download", "-q", "--only-binary", ":all:", "-d", folder]
    line += ["--python-version", PYTHON, *(f"--platform={tag}" for tag in PLATFORMS[name].tags)]
    if (done := subprocess.run([*line, *wanted], capture_output=True, text=True)).returncode:
        sys.exit(f"{name} lacks a wheel:\n{done.stderr}")
    print(f"{name}: wheels resolve" + f", without {', '.join(left_out)}" * bool(left_out))


def main(names=PLATFORMS):
    with TemporaryDirectory() as folder:
        for name in names:
            check(name, folder)


if __name__ == "__main__":
    main(sys.argv[1:] or PLATFORMS)
