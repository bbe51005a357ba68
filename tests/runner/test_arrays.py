"""The array helpers."""

import numpy as np
import pytest

from bkpure.arrays import relabel


@pytest.mark.parametrize(
    ("count", "low", "high"), [(0, 0, 1), (5, -3, 0), (200, -5, 40), (50, 900, 990), (9, -9, 10**9)]
)
def test_relabel_is_numpys_unique_of_the_labels_that_are_not_negative(count, low, high):
    labels = np.random.default_rng(count).integers(low, high, count)
    labels[1:2] = -1
    distinct, index = relabel(labels)
    wanted, places = np.unique(labels[labels >= 0], return_inverse=True)
    assert distinct.dtype == index.dtype == np.int64
    assert distinct.tolist() == wanted.tolist()
    assert index[labels >= 0].tolist() == places.tolist()
    assert (index[labels < 0] == -1).all()
