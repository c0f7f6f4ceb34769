"""The watcher that stops OpenMP's threads from spinning, in real processes on contended cores."""

import os
import subprocess
import sys

import pytest

# Two threads on one core wait for each other.
SCRIPT = """
import os, threading, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import torch
from sparse_llm.ops.native import spinning

def names():
    return {thread.name for thread in threading.enumerate()}

def work_until(done):
    deadline = time.monotonic() + 60
    while not done() and time.monotonic() < deadline:
        x.exp().sum()
    return done()

torch.set_num_threads(2)
x = torch.linspace(0, 1, 2**21)
before = x.exp().sum()
spinning.share_cores()
print("share-cores" in names())
if "share-cores" in names():
    print(work_until(lambda: "sleeping-team" in names()), x.exp().sum().equal(before), torch.get_num_threads())
    spinning._CONTENDED = spinning._CALM = float("inf")  # the tests' own load may keep the machine busy
    print(work_until(lambda: "sleeping-team" not in names()))
"""


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/schedstat"), reason="needs Linux's scheduler statistics")
@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, "True True True 2 True"), ({"OMP_WAIT_POLICY": "active"}, "False"), ({"GOMP_SPINCOUNT": "10"}, "False")],
)
def test_threads_sleep_while_cores_are_contended_unless_the_user_has_chosen(settings, expected):
    environment = {key: value for key, value in os.environ.items() if "OMP_" not in key} | settings
    assert (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True).split() == expected.split()
    )
