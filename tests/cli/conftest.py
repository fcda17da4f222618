import shlex

import pytest

from skcovprec.cli._main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status, printed = main(shlex.split(line)), capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return run


@pytest.fixture
def refusal(run, tmp_path, capsys):
    """The one line of error of a command line, which must leave every file as it was."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def refusal(line):
        before = files()
        assert main(shlex.split(line)) != 0
        (error,) = (x for x in capsys.readouterr().err.splitlines() if ": warning: " not in x)
        assert error.startswith("skcovprec: error: ") and files() == before
        return error

    return refusal
