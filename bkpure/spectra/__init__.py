"""Band powers, their windows and their statistics."""
