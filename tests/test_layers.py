import ast
from pathlib import Path

import skcovprec

ROOT = Path(skcovprec.__file__).parent
LAYERS = [
    *("kernels", "geometry", "operators", "filters", "solvers", "inference", "estimators"),
    *("metrics", "markov", "model_selection", "rasters", "distributed", "io", "plot", "cli"),
]
# fill_gaps is the one entry point for arrays in memory and in chunks.
EXCEPTIONS = {"rasters/_fill.py imports skcovprec.distributed._fill"}


def rank(name):
    """Private modules at the top serve every layer. A new public one must be given its place."""
    name = name.removesuffix(".py")
    if name.startswith("__"):
        return len(LAYERS)
    return -1 if name.startswith("_") else LAYERS.index(name)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            if node.module != "skcovprec":
                yield node.module
            else:
                yield from (f"skcovprec.{a.name}" for a in node.names if a.name in LAYERS)


def test_each_layer_imports_only_from_those_above_it():
    upward = {
        f"{path.relative_to(ROOT).as_posix()} imports {module}"
        for path in ROOT.rglob("*.py")
        for module in imported(path)
        if module.startswith("skcovprec.")
        if rank(module.split(".")[1]) > rank(path.relative_to(ROOT).parts[0])
    }
    assert upward == EXCEPTIONS
