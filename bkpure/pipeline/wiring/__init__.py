"""The stages of one configuration: what each is given of the settings, the input and the other stages.

The wiring is built up in the order that the data flow, a module at a time: scans, simulations, weights and spectra.
"""

from ...errors import InputError
from ...runner.stage import Stage
from .spectra import SpectraWiring

STAGES = (
    "footprint", "whole_footprint", "map", "obsmat", "noise_covariance", "splits", "sources", "covariance",
    "simulations", "noise", "noise_shape", "flip_simulations", "leakage", "matrix_simulations", "lensing_simulations",
    "depth", "sky_covariance", "purifier", "flipped_estimates", "optimal_depth", "optimal", "map_checks", "sampling",
    "windows", "errors", "spectra", "null_tests", "figures",
)  # fmt: skip
"""In the order of building. Each is a property of `Wiring`."""


class Wiring(SpectraWiring):
    def stage(self, name: str) -> Stage:
        if name not in STAGES:
            raise InputError(f"{name!r} is none of the stages {', '.join(STAGES)}")
        return getattr(self, name)
