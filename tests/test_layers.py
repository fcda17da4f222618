import ast
from pathlib import Path

import skcovprec

LAYERS = ["kernels", "geometry", "operators", "filters", "solvers", "inference", "estimators"]


def rank(name):
    """Private modules at the top serve every layer; public ones may use every layer."""
    if name in LAYERS:
        return LAYERS.index(name)
    return -1 if name.startswith("_") and not name.startswith("__") else len(LAYERS)


def test_each_layer_imports_only_from_those_above_it():
    root = Path(skcovprec.__file__).parent
    upward = [
        f"{path.relative_to(root)} imports {node.module}"
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("skcovprec.")
        if rank(node.module.split(".")[1]) > rank(path.relative_to(root).parts[0])
    ]
    assert not upward
