"""Stops OpenMP's threads from spinning while other work is waiting for their cores.

Between parallel regions, GNU OpenMP's threads spin for milliseconds. That is fastest on an idle machine, and on a busy
one it keeps the awaited thread off its core. The runtime reads its settings only once, but it hardly spins whenever it
has more threads than cores. So while the cores are contended, we keep a team of sleeping threads alive.
"""

import contextlib
import ctypes
import functools
import os
import threading
import time
from pathlib import Path

import torch

_USER_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_PERIOD_SECONDS = 0.25
# Time spent waiting for a core, per time on one. The gap between the two avoids switching back and forth.
_CONTENDED, _CALM = 0.25, 0.1
_LEAST_NANOSECONDS = 5e7  # on a core in one period; less says nothing about the machine

Times = dict[str, tuple[int, int]]


@functools.cache
def share_cores() -> None:
    """Starts watching, on Linux with GNU OpenMP, unless the user has chosen how threads wait."""
    if any(os.environ.get(name) for name in _USER_SETTINGS) or torch.get_num_threads() == 1 or not _thread_times():
        return
    with contextlib.suppress(OSError):  # torch uses another runtime
        runtime = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        threading.Thread(target=_watch, args=(runtime,), name="share-cores", daemon=True).start()


def _thread_times() -> Times:
    """Each thread's nanoseconds on a core, and waiting for one."""
    times = {}
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):  # it has ended, or the kernel keeps no such statistics
            running, waiting, _ = (thread / "schedstat").read_bytes().split()
            times[thread.name] = int(running), int(waiting)
    return times


def _watch(runtime: ctypes.CDLL) -> None:
    before, release = _thread_times(), None
    while True:
        time.sleep(_PERIOD_SECONDS)
        now = _thread_times()
        running, waiting = (sum(now[name][i] - before[name][i] for name in now.keys() & before) for i in (0, 1))
        before = now
        if running < _LEAST_NANOSECONDS:
            continue
        if release is None and waiting > _CONTENDED * running:
            release = threading.Event()
            threading.Thread(target=_hold_team, args=(runtime, release), name="sleeping-team", daemon=True).start()
        elif release is not None and waiting < _CALM * running:
            release.set()
            release = None


def _hold_team(runtime: ctypes.CDLL, release: threading.Event) -> None:
    """The team runs a harmless function once, and then sleeps until this thread ends."""
    runtime.GOMP_parallel(runtime.omp_get_thread_num, None, (os.cpu_count() or 1) + 1, 0)
    release.wait()
