"""Compiling ahead of need."""

import os
import subprocess
import sys

import pytest

from skcovprec.cli import _compile
from skcovprec.cli._main import main

_FIT = """
import numpy as np, skcovprec
X = np.random.default_rng(5).random((9000, 2))
y = np.sin(9 * X[:, 0]) + np.random.default_rng(6).normal(0, 0.1, 9000)
skcovprec.AutoKriging().fit(X[:5000], y[:5000]).predict(X[5000:], return_std=True)
"""


def test_it_fails_where_nothing_can_be_kept(monkeypatch, capsys):
    monkeypatch.setattr(_compile, "cache_folder", lambda: None)
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.study
def test_a_later_process_compiles_nothing(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    ahead = subprocess.run([sys.executable, "-m", "skcovprec", "compile"], check=True, **options)
    assert str(tmp_path).encode() in ahead.stdout and not ahead.stderr
    later = subprocess.run([sys.executable, "-c", _FIT], check=True, **options)
    assert b"compiling" not in later.stderr
