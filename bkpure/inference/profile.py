"""The likelihood of r alone, with the other parameters fitted anew at each r (method.md, equation 8.11).

Their best values lie along a *ridge*. It is fitted at a few r and interpolated, and the chi-square is then evaluated
on it exactly. That is least across the ridge, so the interpolation's error counts only at second order.
"""

import numpy as np
import scipy.integrate
import scipy.interpolate
import scipy.optimize

from ..arrays import Array
from ..errors import InputError
from .posterior import Posterior

CURVE_POINTS = 101
CURVE_CHI2 = 20.0
"""The curve ends where the chi-square has risen by this much."""
MOST_STEPS = 200
MOST_PEAKS = 5


class Profile:
    """The rise of the chi-square with r, from its least at the point `best`, which is sought from the `peak`."""

    def __init__(self, posterior: Posterior, peak: Array) -> None:
        self._posterior = posterior
        for _ in range(MOST_PEAKS):
            self.best = peak
            self.least = float(posterior.chi2(peak[None])[0])
            error = posterior.errors(peak)[0]
            points = np.array([*self._walk(peak, -error)[::-1], peak, *self._walk(peak, error)])
            chi2 = posterior.chi2(points)
            if chi2.min() > self.least - 0.01:
                break
            # Data that no model fits can have several peaks, and the walk has come upon a higher one.
            peak = posterior.least(points[np.argmin(chi2)])
        self.value = float(self.best[0])
        self._nodes = points[:, 0]
        self._ridge = scipy.interpolate.PchipInterpolator(self._nodes, points)
        self.low = self._crossing(1.0, self.value, self._nodes[0])
        self.high = self._crossing(1.0, self.value, self._nodes[-1])

    def _rise_at(self, point: Array) -> float:
        return max(float(self._posterior.chi2(point[None])[0]) - self.least, 0.0)

    def _walk(self, best: Array, step: float) -> list[Array]:
        """Points of the ridge, about an error apart, from the peak to one end of the curve. `step` is the first."""
        model = self._posterior.model
        points = [best]
        rise = 0.0
        last_rise = CURVE_CHI2
        slope = np.eye(len(best))[0]
        for _ in range(MOST_STEPS):
            # The limit on r is taken from 0 up, so upwards the walk passes through 0 and measures the rise from there.
            reaches_zero = points[-1][0] < 0 <= points[-1][0] + step
            move = -points[-1][0] if reaches_zero else step
            start = np.clip(points[-1] + move * slope, model.low, model.high)
            if np.isinf(self._rise_at(start)):
                step /= 2
                slope = np.eye(len(best))[0]
                continue
            point = self._posterior.least(start, keep_r=True)
            slope = (point - points[-1]) / move
            slope[0] = 1
            points.append(point)

            errors_before = np.sqrt(rise)
            rise = self._rise_at(point)
            if reaches_zero:
                last_rise = rise + CURVE_CHI2
                continue
            if rise > last_rise and (step < 0 or point[0] > 0):
                return points[1:]
            wanted = max(1.0, errors_before / 3)
            step *= np.clip(wanted / max(np.sqrt(rise) - errors_before, 1e-9), 0.5, 3)
        raise InputError("the band powers put no limit on r; check their units and their noise")

    def point(self, r: float) -> Array:
        """The best parameters for an r on the curve."""
        return self._ridge(r)

    def rise(self, r: Array) -> Array:
        """The chi-square above its least. An r beyond the curve's ends counts as at the nearer of them."""
        points = self._ridge(np.clip(r, self._nodes[0], self._nodes[-1]))
        model = self._posterior.model
        return np.maximum(self._posterior.chi2(np.clip(points, model.low, model.high)) - self.least, 0)

    def _crossing(self, rise: float, start: float, end: float) -> float:
        """The r between these two at which the chi-square has risen by so much."""

        def excess(r: float) -> float:
            # The root of the rise is nearly linear in r, and a model without positive power must stay finite here.
            return np.sqrt(min(self.rise(np.array([r]))[0], 100 * rise)) - np.sqrt(rise)

        return float(scipy.optimize.brentq(excess, start, end, xtol=1e-7 * abs(end - start)))

    def curve(self) -> tuple[Array, Array]:
        """Values of r, which include 0 and the peak, and the rise at each."""
        positive = max(self.value, 0.0)
        first = self._crossing(CURVE_CHI2, self.value, self._nodes[0])
        last = self._crossing(self.rise(np.array([positive]))[0] + CURVE_CHI2, positive, self._nodes[-1])
        # With few modes the curve has a long tail, so its points spread out away from the peak.
        width = min(self.high - self.low, last - positive)
        ends = np.arcsinh((np.array([first, last]) - positive) / width)
        r = np.union1d(positive + width * np.sinh(np.linspace(ends[0], ends[1], CURVE_POINTS)), [0.0, self.value])
        rise = self.rise(r)
        if self._nodes[0] > 0:
            at_zero = self._posterior.least(np.r_[0.0, self.point(self._nodes[0])[1:]], keep_r=True)
            rise[0] = self._rise_at(at_zero)
        return r, rise


def upper_limit(r: Array, rise: Array) -> float:
    """The r below which 95% of a curve's likelihood lies, for a flat prior from 0 up (method.md, equation 8.12)."""
    allowed = r >= 0
    likelihood = np.exp((rise[allowed].min() - rise[allowed]) / 2)
    mass = scipy.integrate.cumulative_trapezoid(likelihood, r[allowed], initial=0)
    return float(np.interp(0.95 * mass[-1], mass, r[allowed]))
