"""Choosing how pure to be: the purest setting whose total error on r is nearly the least (method.md, equation 4.6).

Each trial costs a Cholesky factor. The error falls and then rises with purity, so a short walk along a ladder of
values finds the choice.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

log = logging.getLogger("bkpure")
TOLERANCE = 0.02
"""The share of the error on r that is given up for purity, which guards against an R that is slightly wrong."""


@dataclass(frozen=True)
class Choice:
    """The `value` chosen, and the total error on r of each value that was tried."""

    value: float
    errors: dict[float, float]

    def facts(self, name: str) -> dict[str, object]:
        """Entries for a product's header."""
        return {name: self.value, f"{name}_trials": sorted(map(list, self.errors.items()))}


def purest_good(name: str, ladder: Sequence[float], first: float, error_of: Callable[[float], float]) -> Choice:
    """Collective: the purest value whose error is within `TOLERANCE` of the least.

    Parameters
    ----------
    name
        Of the setting, for the log.
    ladder
        Positive values, from the least pure to the purest. The choice may lie between two of them.
    first
        The one to try first.
    error_of
        The total error on r with a value. It must be the same on every rank.
    """
    errors: dict[int, float] = {}

    def attempt(step: int) -> None:
        errors[step] = error_of(ladder[step])
        log.info("%s = %g gives a total error on r of %.4g", name, ladder[step], errors[step])

    def limit() -> float:
        return (1 + TOLERANCE) * min(errors.values())

    attempt(ladder.index(first))
    while max(errors) + 1 < len(ladder) and errors[max(errors)] <= limit():
        attempt(max(errors) + 1)
    while min(errors) > 0 and errors[min(errors)] == min(errors.values()):
        attempt(min(errors) - 1)

    good = max(step for step, error in errors.items() if error <= limit())
    value = ladder[good]
    if np.isfinite(errors.get(good + 1, np.inf)):
        # In logarithms the error curves upwards, so the straight line reaches the limit before the error does.
        share = np.log(limit() / errors[good]) / np.log(errors[good + 1] / errors[good])
        between = value * (ladder[good + 1] / value) ** share
        value = float(f"{between:.2g}")
    log.info("%s = %g is chosen", name, value)
    return Choice(value, {ladder[step]: error for step, error in errors.items() if np.isfinite(error)})
