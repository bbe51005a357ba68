"""Samples of the posterior with r from 0 up, by emcee (Foreman-Mackey et al. 2013, arXiv:1202.3665)."""

import numpy as np

from ..arrays import Array
from ..errors import warn
from .posterior import Posterior

WALKERS = 64
STEPS_AT_ONCE = 200
MOST_STEPS = 20_000
BURN_IN = 10
"""So many autocorrelation times are dropped from the start of the chain."""


def _walkers(posterior: Posterior, centre: Array, random: np.random.RandomState) -> Array:
    """A small ball about the centre, in which every point is allowed. The chain's first steps spread it out."""
    model = posterior.model
    low = np.r_[0.0, model.low[1:]]
    radius = 0.1 * posterior.units
    while True:
        middle = np.clip(centre, low + radius, model.high - radius)
        points = middle + radius * random.uniform(-1, 1, (WALKERS, len(centre)))
        if np.isfinite(posterior.chi2(points)).all():
            return points
        radius = radius / 4


def sample(posterior: Posterior, centre: Array, seed: int, independent: int) -> Array:
    """Points (n, n_free) that are worth about so many `independent` ones. The same seed gives the same points.

    `centre` is the best point whose r is not negative.
    """
    import emcee

    def log_posterior(points: Array) -> Array:
        return np.where(points[:, 0] >= 0, -posterior.chi2(points) / 2, -np.inf)

    random = np.random.RandomState(seed)
    state = emcee.State(_walkers(posterior, centre, random), random_state=random.get_state())
    # Differential evolution takes long steps along a degeneracy, and the stretch move frees walkers in a corner.
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(WALKERS, len(centre), log_posterior, moves=moves, vectorize=True)
    steps = STEPS_AT_ONCE
    while steps > 0:
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        # In steps; the start of the chain is left out of it, since the ball is still spreading there.
        with np.errstate(invalid="ignore"):
            times = sampler.get_autocorr_time(discard=sampler.iteration // 5, tol=0)
        # A walker that has not yet moved has none.
        correlation = float(np.nan_to_num(times, nan=sampler.iteration).max())
        needed = correlation * (BURN_IN + independent / WALKERS)
        steps = int(min(needed, MOST_STEPS)) - sampler.iteration
        if steps > 0:
            steps = max(steps, STEPS_AT_ONCE)
    if needed > MOST_STEPS:
        warn(
            "sampler",
            f"r: the sampler has not converged in {sampler.iteration} steps, so the upper limit and the parameters' "
            "errors are rough; fix, or narrow the priors of, the parameters that the data do not constrain",
        )
    discard = min(int(BURN_IN * correlation), sampler.iteration // 2)
    return sampler.get_chain(discard=discard, thin=max(1, int(correlation / 4)), flat=True)
