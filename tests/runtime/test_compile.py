"""Compiled loops run whatever the state of their cache, and leave others' Numba code alone."""

import errno
import runpy
import sys
from types import ModuleType

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from skcovprec._runtime import _compile, _read_ahead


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
