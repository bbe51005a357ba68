"""Scans, grid and filters together: what is covered, and maps from timestreams."""
