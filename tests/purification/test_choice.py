"""The choice of how pure to be, on curves whose answer is known."""

import numpy as np
import pytest

import bkpure
from bkpure.purification.choice import TOLERANCE, purest_good
from bkpure.purification.resolvent import FIRST_TRIED, REGULARIZATIONS


@pytest.mark.parametrize("seed", range(40))
def test_the_choice_is_nearly_the_best_and_no_purer_step_is(seed):
    """Leakage grows with the regularization, and the loss of modes falls. The best may lie off either end."""
    rng = np.random.default_rng(seed)
    middle = 10 ** rng.uniform(-8, 3)
    size, leaking, losing = rng.uniform([0.01, 0.3, 0.2], [1, 1, 0.6])

    def error_of(value):
        return 1 + size * ((value / middle) ** leaking + (value / middle) ** -losing)

    choice = purest_good("value", REGULARIZATIONS, FIRST_TRIED, error_of)
    limit = (1 + TOLERANCE) * min(map(error_of, REGULARIZATIONS))
    # The value is rounded to two figures.
    assert min(error_of(choice.value * rounding) for rounding in (0.95, 1, 1.05)) <= limit
    assert all(error_of(value) > limit for value in REGULARIZATIONS if value < choice.value)


def test_it_stops_once_the_error_rises():
    choice = purest_good("value", REGULARIZATIONS, FIRST_TRIED, lambda value: 1 + np.log10(value / FIRST_TRIED) ** 2)
    assert set(choice.errors) == {1e-3, 1e-4, 1e-5}


def test_with_no_signal_at_all_it_is_the_purest():
    assert purest_good("value", (1.0, 10.0), 1.0, lambda _: np.inf).facts("f") == {"f": 10.0, "f_trials": []}


@pytest.mark.parametrize("value", ["automatic", 0, -1.0, np.nan])
def test_other_words_and_values_are_refused(value):
    with pytest.raises(bkpure.InputError, match='above 0, or "auto"'):
        bkpure.eigen_purifier(None, None, None, value)
