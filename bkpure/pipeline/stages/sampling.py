"""The stages of a run whose R is built from a sample of the tracks."""

from .scans import FootprintStage


class WholeFootprintStage(FootprintStage):
    """The weights of all the tracks, which the map of their timestreams needs."""

    name = "whole_footprint"
