"""Holds a child process to a share of one core, as a container's CPU limit does, without root."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PERIOD = 0.1  # s, as in Linux's own scheduler
_LOOK = 0.002  # s


@contextmanager
def held_to(pid: int, share: float) -> Iterator[None]:
    """What it overruns in one period is taken from the next."""
    done, clock = threading.Event(), (~pid << 3) | 2  # Linux's id of that process's CPU clock

    def watch() -> None:
        allowed = time.clock_gettime(clock)
        while not done.is_set():
            end = time.monotonic() + _PERIOD
            allowed = min(allowed, time.clock_gettime(clock)) + share * _PERIOD
            while time.monotonic() < end:
                has_run_out = time.clock_gettime(clock) >= allowed
                os.kill(pid, signal.SIGSTOP if has_run_out else signal.SIGCONT)
                time.sleep(max(end - time.monotonic(), 0.0) if has_run_out else _LOOK)
        os.kill(pid, signal.SIGCONT)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
