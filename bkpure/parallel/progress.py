"""Pacing of long collective loops: progress lines, checkpoint times and requests to stop."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import Interrupted
from .comm import Comm, combine, together

log = logging.getLogger("bkpure")
ROUND_SECONDS = 2.0


@dataclass
class Control:
    """How a job wants its long loops paced. A signal handler sets `stop`."""

    checkpoint_seconds: float = np.inf
    progress_seconds: float = 20.0
    stop: bool = False

    def stop_if_asked(self, comm: Comm) -> None:
        if comm.allreduce(self.stop):
            raise Interrupted("stopped by a signal; finished work is saved, and the same command resumes")


def duration(seconds: float) -> str:
    """A time span in the unit that a person would use."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """One collective loop over `total` units of work, of which `done` were restored from a checkpoint."""

    def __init__(self, comm: Comm, label: str, total: float, control: Control | None = None, done: float = 0) -> None:
        self.comm, self.label, self.total, self.control = comm, label, total, control or Control()
        self.restored = self.done = done
        self.started = self.logged = self.saved = time.monotonic()
        if done:
            log.info("%s: resuming from a checkpoint at %.1f%%", label, 100 * done / total)

    def advance(self, work: float, save: Callable[[], None] | None = None) -> None:
        """Collective: add this rank's `work`; call the collective `save` when a checkpoint is due or on a signal."""
        now = time.monotonic()
        due = self.comm.rank == 0 and now - self.saved >= self.control.checkpoint_seconds
        work, due, stop = combine(self.comm, np.array([work, due, self.control.stop], float))
        self.done += work
        percent = 100 * self.done / max(self.total, 1e-300)
        if now - self.logged >= self.control.progress_seconds and self.done > self.restored:
            left = (now - self.started) * max(0, self.total - self.done) / (self.done - self.restored)
            log.info("%s: %.0f%% after %s, %s left", self.label, percent, duration(now - self.started), duration(left))
            self.logged = now
        if save is not None and (due or stop):
            save()
            log.info("%s: checkpoint at %.1f%%", self.label, percent)
            self.saved = time.monotonic()
        if stop:
            self.control.stop_if_asked(self.comm)

    def rounds(
        self, items: Sequence[int], work: Callable[[int], float], full: Callable[[], bool] = lambda: False
    ) -> Iterator[float]:
        """Call the rank-local `work` on this rank's items in rounds of equal time, yielding each round's sum.

        All ranks yield equally often, so the caller may communicate. A round ends early once `full()`.
        """
        position = 0
        while self.comm.allreduce(position < len(items)):
            deadline = time.monotonic() + min(ROUND_SECONDS, self.control.checkpoint_seconds / 4)
            done = 0.0
            with together(self.comm):
                while position < len(items):
                    done += work(items[position])
                    position += 1
                    if time.monotonic() > deadline or full() or self.control.stop:
                        break
            yield done
