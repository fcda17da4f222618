import signal
import threading

import pytest
from numba import njit

from skcovprec._runtime._shield import shielded


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_a_compilation_to_finish():
    loop, stopped, outcomes = njit(lambda x: x + 1), threading.Event(), []
    compile_loop = loop.compile

    def interrupted(signature):
        if not outcomes:
            outcomes.append("started")
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            assert stopped.wait(60)
        return compile_loop(signature)

    loop.compile = interrupted
    with pytest.raises(KeyboardInterrupt):
        shielded(loop)(1)
    assert not loop.signatures
    stopped.set()
    assert loop(1) == 2


def test_a_compilers_error_reaches_the_caller():
    with pytest.raises(Exception, match="no_such_field"):
        shielded(njit(lambda x: x.no_such_field))(1)
