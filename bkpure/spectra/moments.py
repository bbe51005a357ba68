"""The mean and the covariance of band powers of Gaussian maps, from sums that do not depend on the data.

Let G be the covariance between the amplitudes of two fields. A band power's mean is a trace of G, and the covariance of
two is a sum of products of two G's (method.md, equation 6.4). Those traces and products are kept for each component of
the maps apart. Any spectrum, any mixture of components and any level of noise then follow with no more work on R.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array


class Axis(NamedTuple):
    """The T, E or B that one estimator makes of one observer's map."""

    observer: int
    letter: str


class Entry(NamedTuple):
    """The G of one `component`, between two fields."""

    component: str
    source: Axis
    target: Axis


@dataclass(frozen=True, eq=False)
class Share:
    """What one component adds to G between some n fields.

    `entries` (n, n) has the place of each G among the moments, or -1 for zero. Each field's amplitudes are multiplied
    by its `scales` (n, n_band).
    """

    entries: Array
    scales: Array


@dataclass(frozen=True, eq=False)
class Moments:
    """For one estimator: the `traces` (n_entry, n_band), and the `products` (n_entry, n_entry, n_band, n_band)."""

    entries: Sequence[Entry]
    traces: Array
    products: Array

    def share(self, component: str, axes: Sequence[Axis], maps: Sequence[int] | None = None) -> Share:
        """A component's share in these fields. Given their `maps`, it is independent between those."""
        places = {entry: place for place, entry in enumerate(self.entries)}
        entries = np.array([[places.get(Entry(component, source, target), -1) for target in axes] for source in axes])
        if maps is not None:
            entries[np.not_equal.outer(maps, maps)] = -1
        return Share(entries, np.ones((len(axes), self.traces.shape[1])))

    def mean(self, weights: Array, share: Share) -> Array:
        """The mean (n_spectrum, n_band) of band powers that have these `weights` (n_spectrum, n, n) on two fields."""
        traces = self.traces[share.entries] * (share.entries >= 0)[:, :, None]
        return np.einsum("spq,pqb,pb,qb->sb", weights, traces, share.scales, share.scales)

    def covariance(self, weights: Array, first: Sequence[Share], second: Sequence[Share] | None = None) -> Array:
        """Their covariance (n_spectrum, n_band, n_spectrum, n_band), for maps that are the sum of the `first` shares.

        With `second` shares, it is the term of the covariance that is linear in both.
        """
        pairs = list(itertools.product(first, second or first))
        if second:
            pairs += [(other, one) for one, other in pairs]
        total = np.sum([self._product(weights, one, other) for one, other in pairs], axis=0)
        # Probes make it symmetric only on average.
        return (total + np.transpose(total, (2, 3, 0, 1))) / 2

    def _product(self, weights: Array, one: Share, other: Share) -> Array:
        """The sum over fields p, q, r, s of W_pq (W_rs + W_sr) G_pr G'_qs, for `one` share's G and the `other`'s."""
        n_band = self.traces.shape[1]
        left = one.entries[:, None, :, None]
        right = other.entries[None, :, None, :]
        present = ((left >= 0) & (right >= 0))[..., None]
        scales = one.scales[:, None] * other.scales[None, :]
        both_orders = weights + weights.swapaxes(1, 2)
        out = np.empty((len(weights), n_band, len(weights), n_band))
        for band in range(n_band):
            products = self.products[left, right, band] * present
            half = np.tensordot(weights * scales[:, :, band], products, 2) * scales
            out[:, band] = np.tensordot(half, both_orders, ([1, 2], [1, 2])).swapaxes(1, 2)
        return out


def store_moments(moments: Mapping[str, Moments]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Their entries in a product's header and arrays. All estimators have the same entries."""
    arrays = {}
    for estimator, own in moments.items():
        arrays[f"traces/{estimator}"] = own.traces
        arrays[f"products/{estimator}"] = own.products
    return {"entries": next(iter(moments.values())).entries}, arrays


def restore_moments(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Moments]:
    entries = [Entry(component, Axis(*source), Axis(*target)) for component, source, target in header["entries"]]
    estimators = [path.removeprefix("traces/") for path in arrays if path.startswith("traces/")]
    return {name: Moments(entries, arrays[f"traces/{name}"], arrays[f"products/{name}"]) for name in estimators}
