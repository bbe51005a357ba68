"""The likelihood times the priors, as a sum of squares, and its peak (method.md, equation 8.9)."""

import numpy as np
import scipy.optimize

from ..arrays import Array
from ..errors import InputError
from ..spectra.band_powers import BandPowers
from .likelihood import FAR, GaussianLikelihood, HamimecheLewis, whitener
from .parameters import FreeModel

STEP = 1e-5
"""That of the finite differences, in units of each parameter's error."""


class Posterior:
    """That of a model's free parameters, given BB band powers. A point is (n_free,), with r first."""

    def __init__(self, powers: BandPowers, model: FreeModel) -> None:
        self.model = model
        slopes = model.slopes()
        weights = whitener(powers.covariance)
        design = weights @ slopes.reshape(len(slopes), -1).T
        # The parameters' errors differ by orders of magnitude, so each is fitted in units of its own.
        self.units = (np.sum(design**2, axis=0) + model.prior_errors**-2.0) ** -0.5
        excess = weights @ (powers.values - model(model.guess[None])[0]).ravel()
        steps = np.linalg.lstsq(design * self.units * model.is_amplitude, excess, rcond=None)[0]
        self._linear_fit = model.guess + self.units * steps

        self._likelihood: GaussianLikelihood | HamimecheLewis
        if powers.gaussian:
            self._likelihood = GaussianLikelihood(powers)
        else:
            self._likelihood = HamimecheLewis(powers, model.lensing_alone(model.guess), slopes[model.is_amplitude])

        priors = list(model.priors.values())
        self._gaussian = [index for index, prior in enumerate(priors) if prior.sigma is not None]
        self._means = np.array([priors[index].mean for index in self._gaussian])
        self._sigmas = np.array([priors[index].sigma for index in self._gaussian])
        self.dof = powers.values.size + len(self._gaussian) - len(priors)

    def residuals(self, points: Array) -> Array:
        """Those of the band powers and then of the Gaussian priors, for points (k, n_free) within the bounds."""
        pulls = (points[:, self._gaussian] - self._means) / self._sigmas
        return np.hstack([self._likelihood.residuals(self.model(points)), pulls])

    def chi2(self, points: Array) -> Array:
        """-2 ln of the posterior, (k,). It is infinite beyond the bounds, and where a model has no positive power."""
        inside = ((points >= self.model.low) & (points <= self.model.high)).all(axis=1)
        chi2 = np.full(len(points), np.inf)
        if inside.any():
            residuals = self.residuals(points[inside])
            chi2[inside] = np.where(residuals[:, 0] == FAR, np.inf, np.sum(residuals**2, axis=1))
        return chi2

    def _jacobian(self, point: Array, varied: slice) -> Array:
        """The derivatives (n_residual, n_varied) by the parameters in their `units`."""
        residuals = self.residuals(np.vstack([point, point + STEP * np.diag(self.units)[varied]]))
        return (residuals[1:] - residuals[0]).T / STEP

    def least(self, start: Array, keep_r: bool = False) -> Array:
        """The point of the least chi-square, reached from `start`; with `keep_r`, among those that have its r."""
        varied = slice(1 if keep_r else 0, None)
        units = self.units[varied]
        if not len(units):
            return start

        # The solver sizes its first step by its start, so that is 1 and not 0.
        def point(x: Array) -> Array:
            moved = start.copy()
            moved[varied] += units * (x - 1)
            return np.clip(moved, self.model.low, self.model.high)

        low = 1 + (self.model.low - start)[varied] / units
        high = 1 + (self.model.high - start)[varied] / units
        unbounded = np.isinf([low, high]).all() and self.dof >= 0
        solution = scipy.optimize.least_squares(
            lambda x: self.residuals(point(x)[None])[0],
            np.ones(len(units)),
            jac=lambda x: self._jacobian(point(x), varied),
            bounds=(low, high),
            method="lm" if unbounded else "trf",
            x_scale=1.0,
            # Along the ridge an error in the point is of second order in the chi-square.
            ftol=1e-5 if keep_r else 1e-10,
        )
        return point(solution.x)

    def peak(self, near: Array | None = None) -> Array:
        """The best fit. It starts from the best of the first guess, a linear fit, and a point that may be `near` it."""
        starts = np.array([self.model.guess, self._linear_fit])
        # Positive amplitudes make a model with positive power, which the likelihood needs to get started.
        starts = np.where(self.model.is_amplitude, np.maximum(starts, self.units), self.model.guess)
        starts = np.clip(starts if near is None else [*starts, near], self.model.low, self.model.high)
        best = self.least(starts[np.argmin(self.chi2(starts))])
        if np.isinf(self.chi2(best[None])[0]):
            raise InputError("band powers: their noise and the lensing are not positive, so no model fits them")
        return best

    def errors(self, point: Array) -> Array:
        """Each parameter's standard deviation with the others free, from the curvature at this point."""
        jacobian = self._jacobian(point, slice(None))
        # A flat prior has no curvature, but it still limits a parameter of which the data say nothing.
        flat = 12 * (self.units / (self.model.high - self.model.low)) ** 2
        return self.units * np.sqrt(np.diag(np.linalg.pinv(jacobian.T @ jacobian + np.diag(flat), hermitian=True)))
