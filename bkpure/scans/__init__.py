"""Scansets: in memory, in files and simulated."""
