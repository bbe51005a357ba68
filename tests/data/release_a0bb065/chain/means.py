"""A filter step of a user's own."""

import numpy as np


def demean(data):
    return data - 0.5 * np.mean(data, axis=0)
