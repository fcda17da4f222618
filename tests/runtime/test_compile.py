"""Compiled loops run whatever the state of their cache, and leave others' Numba code alone."""

import errno
import os
import runpy
import subprocess
import sys
from collections import namedtuple
from types import ModuleType

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from skcovprec._runtime import _compile, _fingerprint, _read_ahead


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Gives the loop x + `step`, as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "own_loop", ModuleType("own_loop"))
    source = tmp_path / "own_loop.py"

    def define(step=1):
        text = f"def loop(x):\n    return x + {step}\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        return _compile.compiled(runpy.run_path(str(source), run_name="own_loop")["loop"])

    return define


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def is_cached(loop):
    return loop(1) == 2 and bool(loop.stats.cache_hits)


def test_the_wait_is_explained_once_and_only_when_there_is_one(define, caplog):
    _compile._explain_the_wait.cache_clear()
    assert not is_cached(loop := define()) and loop(0.5) == 1.5
    assert caplog.text.count("is compiling") == 1
    _compile._explain_the_wait.cache_clear()
    assert is_cached(define())
    assert caplog.text.count("is compiling") == 1


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_full_disk_neither_stops_a_loop_nor_revives_its_older_code(define, monkeypatch, step):
    assert define(1)(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, step, full_disk)
        assert define(100)(1) == 101
    assert define(100)(1) == 101


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_truncated_cache_is_rebuilt(define, tmp_path, suffix, kept):
    assert not is_cached(define())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [define()(1), define()(1)] == [2, 2]
    assert is_cached(define())


def test_others_code_compiles_in_silence(caplog):
    import skcovprec._runtime._lanes  # noqa: F401  It extends Numba's arithmetic.

    _compile._explain_the_wait.cache_clear()
    generated = eval("lambda x: 2 * x + 1 - x", {})
    assert generated.__module__ is None
    assert numba.njit(generated)(1) == 2
    assert not caplog.text


def test_reading_ahead_spares_the_disk_later_and_compiles_nothing(define, tmp_path):
    _read_ahead._read([cold := define()])
    assert not cold.signatures and not list(tmp_path.rglob("*.nbc"))
    assert not is_cached(cold)
    _read_ahead._read([warm := define()])
    next(tmp_path.rglob("*.nbc")).write_bytes(b"")
    assert is_cached(warm)
    _read_ahead._read([damaged := define()])
    assert not damaged.signatures and damaged(1) == 2


STEPS = """
from typing import NamedTuple
import numpy as np
from skcovprec._runtime._compile import inlined
SHIFT, TABLE = 1, np.array([10])
class Pair(NamedTuple):
    a: int
    b: int
@inlined
def step(x):
    return x + 100
"""
BETWEEN = """
from skcovprec._runtime._compile import inlined
from skcovprec.made_up_steps import step
@inlined
def between(x):
    return step(x)
"""
LOOPS = """
import skcovprec.made_up_steps as steps
from skcovprec._runtime._compile import compiled
from skcovprec.made_up_between import between
from skcovprec.made_up_steps import SHIFT
@compiled
def loop(pair):
    return between(pair.a) + SHIFT + steps.TABLE[0]
@compiled
def apart(x):
    return x + 1
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Imports three files, as a new process would. The first is `steps`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def install(steps):
        modules = []
        for name, text in {"steps": steps, "between": BETWEEN, "loops": LOOPS}.items():
            (path := tmp_path / f"{name}.py").write_text(text)
            modules.append(module := ModuleType(f"skcovprec.made_up_{name}"))
            monkeypatch.setitem(sys.modules, module.__name__, module)
            exec(compile(text, str(path), "exec"), vars(module))
        _fingerprint._file_digest.cache_clear()
        return modules[2], modules[0].Pair(a=1000, b=2000)

    return install


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("x + 100", "x + 200", 1211),
        ("= 1,", "= 2,", 1112),
        ("[10]", "[20]", 1121),
        ("a: int\n    b: int", "b: int\n    a: int", 1111),
    ],
    ids=["step of a step", "constant", "array", "order of fields"],
)
def test_a_change_in_another_file_recompiles_just_the_loops_it_reaches(install, old, new, expected):
    loops, pair = install(STEPS)
    assert loops.loop(pair) == 1111 and not is_cached(loops.apart)
    loops, pair = install(STEPS.replace(old, new))
    assert loops.loop(pair) == expected and is_cached(loops.apart)
    loops, pair = install(STEPS.replace(old, new))
    assert loops.loop(pair) == expected and loops.loop.stats.cache_hits


def test_a_file_that_changes_after_its_import_does_not_lend_its_name_to_old_code(install, tmp_path):
    loops, pair = install(STEPS)
    (tmp_path / "steps.py").write_text(newer := STEPS.replace("x + 100", "x + 200"))
    assert loops.loop(pair) == 1111
    loops, pair = install(newer)
    assert loops.loop(pair) == 1211


def test_fields_of_an_argument_count_though_the_loop_never_names_their_file():
    kinds = [numba.typeof((namedtuple("Pair", order)(1, 2),)) for order in ("a b", "b a")]
    assert _fingerprint.field_names(kinds[:1]) != _fingerprint.field_names(kinds[1:])


@pytest.mark.parametrize(
    "name",
    [
        *("caching.FunctionCache", "runtime.rtsys"),
        *("compiler_lock.global_compiler_lock", "cpu.CPUTargetOptions"),
    ],
)
def test_a_private_name_of_numba_that_moves_costs_only_time(define, monkeypatch, name):
    assert define()(1) == 2
    with monkeypatch.context() as patch:
        patch.delattr(f"numba.core.{name}")
        _read_ahead._read([loop := define()])
    assert loop(1) == 2


def run(code, **environment):
    line, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout


@pytest.mark.slow
def test_every_loop_has_the_same_fingerprint_in_every_process():
    code = """
import gc, pkgutil, skcovprec
from skcovprec._runtime._compile import _OptionalCache
for module in pkgutil.walk_packages(skcovprec.__path__, "skcovprec."):
    if module.name.split(".")[1] in ("geometry", "filters", "solvers", "operators", "inference"):
        __import__(module.name)
print(*sorted(c._sources for c in gc.get_objects() if type(c) is _OptionalCache))
"""
    first, second = (run(code, PYTHONHASHSEED=seed).split() for seed in "12")
    assert first == second and len(first) > 50


@pytest.mark.slow
def test_without_the_compiler_small_fits_work_and_others_name_the_cause():
    code = """
import numpy as np, pytest
from skcovprec import AutoKriging, DifferenceFilterGP
X = np.random.default_rng(0).random((700, 2))
y = np.sin(5 * X[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 700)
assert AutoKriging().fit(X[:100], y[:100]).score(X, y) > 0.9
for model in DifferenceFilterGP(solver="pcg"), AutoKriging():
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        model.fit(X, y)
"""
    run(code, NUMBA_DISABLE_JIT="1")
