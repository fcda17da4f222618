"""METIS's nested dissection, in a way that Ctrl-C can stop.

METIS answers no signal until it is done, so a large graph goes to a child process, which runs
this file as a script. That is why it imports nothing from the package.
"""

import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pymetis

# A graph this small is ordered in under a second, so Ctrl-C can wait.
_EDGES_IN_PROCESS = 1_200_000


def _order(indptr: Any, indices: Any) -> Any:
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(indptr, indices))
    return np.asarray(order, dtype=np.int64)


def nested_dissection(indptr: Any, indices: Any) -> Any:
    """The vertices of a symmetric graph without loops, in elimination order."""
    if not len(indices):
        return np.arange(len(indptr) - 1)
    if len(indices) > _EDGES_IN_PROCESS and sys.executable and not hasattr(sys, "frozen"):
        # The child process failed, so order the graph in this one.
        with suppress(OSError, subprocess.CalledProcessError):
            graph, command = pickle.dumps((indptr, indices)), [sys.executable, "-P", __file__]
            child = subprocess.run(command, input=graph, capture_output=True, check=True)
            return pickle.loads(child.stdout)
    return _order(indptr, indices)


if __name__ == "__main__":
    pickle.dump(_order(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
