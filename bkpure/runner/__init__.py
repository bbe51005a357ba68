"""Stages, their keys and their products. Nothing here knows of the CMB."""
