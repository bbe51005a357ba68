"""Simulated observed maps, from timestreams and through R."""
