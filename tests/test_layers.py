import ast
import re
from pathlib import Path

import pytest

import skcovprec

ROOT = Path(skcovprec.__file__).parent
LAYERS = [
    *("kernels", "geometry", "operators", "filters", "solvers", "inference", "estimators"),
    *("metrics", "markov", "model_selection", "rasters", "distributed", "io", "filling"),
    *("plot", "mapping", "cli"),
]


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
    assert not upward


# Within a layer, each part imports only from those before it. The parts in one tuple are peers.
PARTS = {
    "operators": [
        "products",
        "_covariance_matrix",
        ("_coregional_matrix", "tapered", "periodic", "markov"),
    ],
    "inference": [
        *("_working_memory", "_plan", "data", "optimize", "gaussian", "prediction"),
        *("calibration", "selection"),
        ("tapered", "periodic", "markov", "local", "laplace", "cokriging"),
    ],
    "estimators": [
        *("_fit", "report", "base"),
        ("_difference_filter", "_tapered", "_circulant_embedding", "_taylor_matern"),
        "auto",
        ("_local", "latent", "_cokriging", "_suggest", "learned"),
        "_averages",
    ],
}


@pytest.mark.parametrize("layer", PARTS)
def test_each_part_of_a_layer_imports_only_from_those_before_it(layer):
    groups = [(group,) if isinstance(group, str) else group for group in PARTS[layer]]
    place = {part: k for k, group in enumerate(groups) for part in group}
    backward = set()
    for path in set((ROOT / layer).rglob("*.py")) - {ROOT / layer / "__init__.py"}:
        own = path.relative_to(ROOT / layer).parts[0].removesuffix(".py")
        assert own in place, f"{layer}/{own} must be given its place"
        for module in imported(path):
            if module.startswith(f"skcovprec.{layer}."):
                other = module.split(".")[2]
                if other != own and place[other] >= place[own]:
                    backward.add(f"{path.relative_to(ROOT).as_posix()} imports {module}")
    assert not backward


def test_only_estimators_read_the_private_state_of_estimators():
    private = set()
    for path in (ROOT / "estimators").rglob("*.py"):
        private |= set(re.findall(r"self\.(_[a-z]\w*)", path.read_text(encoding="utf-8")))
    reads = {
        f"{path.relative_to(ROOT).as_posix()} reads {node.attr}"
        for path in set(ROOT.rglob("*.py")) - set((ROOT / "estimators").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in private
        if ast.unparse(node.value) not in ("self", "super()")
    }
    assert not reads
