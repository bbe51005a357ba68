"""From band powers to r: the likelihood and its fit."""
