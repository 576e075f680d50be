import os
import signal
import subprocess
import sys
from contextlib import closing

import psutil
import pytest

import tnlattice as tn
from tnlattice._errors import whole_number
from tnlattice.machine.child import Child, ChildDiedError


@pytest.fixture
def child():
    with closing(Child({"TNLATTICE_MARK": "child"})) as started:
        yield started


def test_it_has_its_own_environment_and_may_print(child):
    assert child.call(os.write, 1, b"noise") == 5
    assert child.call(os.getenv, "TNLATTICE_MARK") == "child" and "TNLATTICE_MARK" not in os.environ


def test_an_error_comes_back_as_itself(child):
    with pytest.raises(tn.InputError, match="levels must be"):
        child.call(whole_number, "levels", 0, 1)
    assert child.call(whole_number, "levels", 3, 1) == 3


def test_it_ignores_ctrl_c_and_its_death_is_named(child):
    own = child.call(os.getpid)
    assert child.call(os.kill, own, signal.SIGINT) is None
    with pytest.raises(ChildDiedError):
        child.call(os.kill, own, signal.SIGKILL)


def test_it_ends_with_a_parent_that_leaves_at_once():
    program = """import os
from tnlattice.machine.child import Child
child = Child({})
print(child.call(os.getpid), flush=True)
input()
os._exit(130)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    parent = subprocess.Popen([sys.executable, "-c", program], text=True, **pipes)
    assert psutil.pid_exists(int(parent.stdout.readline()))
    # The child shares the parent's stderr, which closes only when both have ended.
    assert parent.communicate("\n", timeout=30) == ("", "")
