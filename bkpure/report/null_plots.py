"""The figure of the null tests."""

from collections.abc import Sequence

import numpy as np
import scipy.special
from matplotlib.figure import Figure


def plot_probabilities(probabilities: Sequence[float]) -> Figure:
    """The cumulative distribution of all the tests' probabilities, with the range that 95% of clean data stay in."""
    ordered = np.sort(probabilities)
    count = len(ordered)
    ranks = np.arange(1, count + 1)
    # The k-th smallest of n uniform numbers has a beta distribution.
    low, high = (scipy.special.betaincinv(ranks, count + 1 - ranks, share) for share in (0.025, 0.975))
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    expected = ranks / (count + 1)
    axes.fill_betweenx(expected, low, high, color="0.88", label="95% of clean data, if the tests are independent")
    axes.plot([0, 1], [0, 1], color="0.5")
    axes.plot(ordered, expected, "o", label="null tests")
    axes.set(xlabel="probability", ylabel="share of the tests below it", xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="lower right")
    return figure
