"""Estimators: linear maps from an observed map to the amplitudes of its T, E and B modes."""
