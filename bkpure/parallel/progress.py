"""Pacing of long collective loops: progress lines, checkpoint times and requests to stop."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import offsets
from ..errors import Interrupted
from .comm import Comm, collect, combine, together

log = logging.getLogger("bkpure")
FIRST_ROUND_SECONDS = 0.5
ROUND_SECONDS = 4.0
WORTHWHILE_SECONDS = 0.1


@dataclass
class Control:
    """What all parts of a job share: how its long loops are paced, and its input's `digests` (runner/digests.py).

    A signal handler sets `stop`.
    """

    checkpoint_seconds: float = np.inf
    progress_seconds: float = 20.0
    stop: bool = False
    digests: dict[Any, Any] = field(default_factory=dict, repr=False)

    def stop_if_asked(self, comm: Comm) -> None:
        if comm.allreduce(self.stop):
            raise Interrupted("stopped by a signal; finished work is saved, and the same command resumes")


def duration(seconds: float) -> str:
    """A time span in the unit that a person would use."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"


def even_out(comm: Comm, queue: deque[int], rate: float, horizon: float) -> None:
    """Collective: if a rank will run dry within `horizon` seconds, move items so that all finish together.

    `rate` is this rank's items a second, or 0 if unknown. Items leave from the end of a queue, so most stay put.
    """
    left, rates = map(np.array, zip(*comm.allgather((len(queue), rate)), strict=True))
    if not rates.any():
        return
    rates[rates == 0] = rates[rates > 0].mean()
    seconds = left / rates
    fair_seconds = left.sum() / rates.sum()
    if seconds.min() > horizon or seconds.max() < fair_seconds + WORTHWHILE_SECONDS:
        return
    # Rounding the running sum keeps the total exact.
    shares = np.diff(np.round(np.cumsum([0, *rates]) * fair_seconds)).astype(int)
    spare = [queue.pop() for _ in range(len(queue) - shares[comm.rank])]
    pool = [item for part in collect(comm, spare) for item in part]
    ends = offsets(np.maximum(shares - left, 0))
    queue.extend(pool[ends[comm.rank] : ends[comm.rank + 1]])


class Progress:
    """One collective loop over `total` units of work, of which `done` were restored from a checkpoint."""

    def __init__(self, comm: Comm, label: str, total: float, control: Control | None = None, done: float = 0) -> None:
        self.comm = comm
        self.label = label
        self.total = total
        self.control = control or Control()
        self.restored = self.done = done
        self.started = self.logged = self.saved = time.monotonic()
        if done:
            log.info("%s: resuming from a checkpoint at %.1f%%", label, 100 * done / total)

    @property
    def percent(self) -> float:
        return 100 * self.done / max(self.total, 1e-300)

    def count(self, work: float) -> None:
        """Not collective: add all ranks' `work`, and log it now and then."""
        self.done += work
        now = time.monotonic()
        if now - self.logged >= self.control.progress_seconds and self.done > self.restored:
            taken = now - self.started
            left = taken * max(0, self.total - self.done) / (self.done - self.restored)
            log.info("%s: %.0f%% after %s, %s left", self.label, self.percent, duration(taken), duration(left))
            self.logged = now

    def due(self) -> bool:
        """Not collective: whether this rank has a checkpoint or a stop to ask for at the next `advance`."""
        overdue = self.comm.rank == 0 and time.monotonic() - self.saved >= self.control.checkpoint_seconds
        return overdue or self.control.stop

    def advance(self, work: float, save: Callable[[], None] | None = None) -> None:
        """Collective: add this rank's `work`; call the collective `save` when a checkpoint is due or on a signal."""
        work, due, stop = combine(self.comm, np.array([work, self.due(), self.control.stop], float))
        self.count(work)
        if save is not None and (due or stop):
            save()
            log.info("%s: checkpoint at %.1f%%", self.label, self.percent)
            self.saved = time.monotonic()
        if stop:
            self.control.stop_if_asked(self.comm)

    def rounds(
        self, items: Sequence[int], work: Callable[[int], float], full: Callable[[], bool] = lambda: False
    ) -> Iterator[float]:
        """Call the rank-local `work` on this rank's items in rounds of equal time, yielding each round's sum.

        All ranks yield equally often, so the caller may communicate. A round ends early once `full()`. Near the end,
        ranks that are behind hand items to the others, so any rank must be able to work on any item.
        """
        queue = deque(items)
        length = FIRST_ROUND_SECONDS
        # This rank's rate is the `count` of items that it has done over the seconds that it was `busy` with them.
        count = 0
        busy = 0.0
        while self.comm.allreduce(len(queue)):
            if self.comm.size > 1:
                even_out(self.comm, queue, count / busy if busy else 0.0, length)
            started = time.monotonic()
            done = 0.0
            deadline = started + min(length, self.control.checkpoint_seconds / 4)
            with together(self.comm):
                while queue:
                    done += work(queue.popleft())
                    count += 1
                    if time.monotonic() > deadline or full() or self.control.stop:
                        break
                busy += time.monotonic() - started
            if length == FIRST_ROUND_SECONDS:
                # That round also compiled and loaded code, and says little about speed.
                count = 0
                busy = 0.0
            length = min(2 * length, ROUND_SECONDS)
            yield done
