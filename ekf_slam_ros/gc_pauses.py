"""Keeps Python's garbage collector from stalling a callback, however large the map grows."""

import gc
import time

_SLOW = 0.004  # s


class _Watch:
    started = 0.0

    def __call__(self, phase: str, info: dict[str, int]) -> None:
        if phase == "start":
            self.started = time.perf_counter()
        elif info["generation"] == 2 and time.perf_counter() - self.started > _SLOW:
            gc.freeze()


_WATCH = _Watch()


def limit_gc_pauses() -> None:
    """For the whole process: what is alive now, or outlives a slow sweep, is not swept again.

    After dropping a map, call `gc.unfreeze`.
    """
    gc.freeze()
    gc.collect()  # instant now, and the next is then not put off for the size of what was frozen
    gc.set_threshold(*gc.get_threshold()[:2], 1)
    if _WATCH not in gc.callbacks:
        gc.callbacks.append(_WATCH)
