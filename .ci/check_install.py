"""Install the package as a user would, with no compiler, and run it away from the checkout.

Usage: python .ci/check_install.py [wheel] [sdist] [git] [platforms]

The wheel is built from the sdist. The git URL is that of the last commit. `platforms` installs
nothing, and checks that every platform has wheels of the requirements.
"""

import csv
import math
import os
import shlex
import shutil
import subprocess
import sys
import time
import venv
from pathlib import Path
from tempfile import TemporaryDirectory

import check_wheels

ROOT = Path(__file__).resolve().parents[1]

WITHOUT_EXTRAS = """
import importlib.resources, sys
import numpy as np
import skcovprec

assert skcovprec.__file__.startswith(sys.prefix), skcovprec.__file__
assert (importlib.resources.files("skcovprec") / "py.typed").is_file()
assert all(getattr(skcovprec, name) for name in skcovprec.__all__)
X = np.random.default_rng(0).random((200, 2))
gp = skcovprec.DifferenceFilterGP().fit(X, np.sin(6 * X[:, 0]) + 0.05 * np.sin(1e4 * X[:, 1]))
assert abs(gp.predict([[0.25, 0.5]])[0] - np.sin(1.5)) < 0.05
"""


def field(x, y):
    return math.sin(x / 3) + math.cos(y / 4)


def requirement(form, dist):
    if form == "git":
        return "git+" + ROOT.as_uri().replace("://", "://localhost")  # Older pips want a host.
    if not dist.exists():
        build = [sys.executable, "-m", "build", "--outdir", dist, ROOT]
        done = subprocess.run(build, cwd=dist.parent, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
    return next(dist.glob({"wheel": "*.whl", "sdist": "*.tar.gz"}[form])).as_uri()


def check(url, folder):
    venv.create(folder / "env", with_pip=True, symlinks=True)
    tools = folder / "env" / "bin"
    for name in ("git", "git-upload-pack", "uname"):
        if found := shutil.which(name):
            (tools / name).symlink_to(found)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": str(tools), "CC": "false", "CXX": "false"}

    def run(*command, status=0):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode != status:
            sys.exit(f"{command} gave status {done.returncode}:\n{done.stdout}{done.stderr}")
        return done

    install = ["python", "-m", "pip", "install", "--no-compile", "--only-binary", ":all:"]
    cells = [[f"{field(x, y):.3f}" for x in range(12)] for y in range(12)]
    rows = [f"{x},{y},{cells[y][x]}" for x in range(12) for y in range(12) if (x + y) % 3]
    (folder / "points.csv").write_text("\n".join(["x,y,z", *rows]))
    cells[5][7] = "-9"
    header = "ncols 12\nnrows 12\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9"
    (folder / "grid.asc").write_text("\n".join([header, *map(" ".join, cells)]))
    krige = shlex.split("skcovprec krige points.csv --coords x,y --value z --cell 0.5 -o map.tif")

    run(*install, f"skcovprec @ {url}")
    run("python", "-c", WITHOUT_EXTRAS)
    refusal = run(*krige, status=1).stderr
    assert "skcovprec[io]" in refusal and refusal.count("\n") == 1, refusal

    run(*install, f"skcovprec[all] @ {url}")
    run(*krige, "--kernel", "matern", "--plot", "map.png", "--save-model", "model.json")
    assert all((folder / name).stat().st_size for name in ("map.tif", "map.png", "model.json"))
    run("python", "-m", "skcovprec", "fill", "grid.asc", "-o", "filled.csv")
    with open(folder / "filled.csv", newline="") as file:
        (gap,) = (row for row in csv.DictReader(file) if float(row["std"]))
    assert abs(float(gap["mean"]) - field(7, 5)) < 0.02, gap


def main(forms):
    with TemporaryDirectory() as scratch:
        for form in forms:
            if form == "platforms":
                check_wheels.main()
                continue
            start, folder = time.perf_counter(), Path(scratch).resolve() / form
            check(requirement(form, folder.with_name("dist")), folder)
            shutil.rmtree(folder)
            print(f"{form}: installed and ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["wheel", "sdist", "git", "platforms"])
