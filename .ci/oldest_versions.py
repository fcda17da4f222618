"""Print the lower bounds of pyproject.toml as exact pins, for `pip install -c`."""

import re
import sys
import tomllib
from pathlib import Path

text = (Path(__file__).resolve().parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
extras = [project["optional-dependencies"][name] for name in ("io", "plot", "dask")]
for requirement in sum(extras, project["dependencies"]):
    if requirement.startswith(project["name"] + "["):
        continue
    if not (bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)):
        sys.exit(f"{requirement} in pyproject.toml has no lower bound.")
    print(f"{bound[1]}=={bound[2]}")
