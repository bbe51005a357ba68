"""Patches that are summed before they are spread."""

import numpy as np
import pytest

from bkpure.obsmat import merging
from bkpure.obsmat.block import UNMIXED, Patch
from bkpure.obsmat.reduction import _without_empty_columns
from support import close


def dense(patches):
    blocks = {c: np.zeros((40, c, 60, c)) for c in (1, 2)}
    for patch in patches:
        for c, mix in patch.mix.items():
            values = np.kron(patch.values, mix).reshape(len(patch.pixels), c, len(patch.columns), c)
            blocks[c][np.ix_(patch.pixels, range(c), patch.columns, range(c))] += values
    return blocks


def random_patch(rng):
    """On one of four rows of pixels: with a scalar block for T, Q and U, or with its own for Q and U."""
    row = rng.integers(4)
    pixels = np.sort(rng.choice(10, 8, replace=False)) + 10 * row
    columns = np.sort(rng.choice(18, 12, replace=False)) + 14 * row
    if rng.random() < 0.5:
        return Patch(pixels, columns, rng.normal(size=(8, 12)), {c: rng.normal(size=(c, c)) for c in (1, 2)})
    return Patch(pixels, columns, rng.normal(size=(16, 24)), {2: rng.normal() * UNMIXED})


@pytest.mark.parametrize(("room", "most_given_out"), [(1 << 20, 12), (20_000, 300), (0, 300)])
def test_what_comes_out_has_the_sum_of_what_went_in(monkeypatch, room, most_given_out):
    monkeypatch.setattr(merging, "WAITING_BYTES", room)
    rng, merger = np.random.default_rng(0), merging.Merger()
    patches = [random_patch(rng) for _ in range(150)]
    found = [each for patch in patches for each in merger.add(patch)]
    held = list(merger.emptied())
    assert sum(patch.nbytes for patch in held) <= 2 * room
    assert len(found + held) <= most_given_out
    for c, wanted in dense(patches).items():
        close(dense(found + held)[c], wanted)


def test_a_tile_may_lack_only_the_columns_that_are_empty():
    """Any other stays, so that the reduction refuses it."""
    values = np.arange(1.0, 21).reshape(2, 10)
    values[:, 2:4] = values[:, 8:] = 0
    columns = np.array([3, 5, 6, 9, 12])
    patch = Patch(np.array([0]), columns, values, {2: UNMIXED})
    used, kept = _without_empty_columns(patch, columns, listed=np.array([1, 3, 9]))
    assert used.tolist() == [3, 6, 9]
    close(kept, values[:, [0, 1, 4, 5, 6, 7]], 0)
