"""The observation matrix R."""
