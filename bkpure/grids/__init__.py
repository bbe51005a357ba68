"""The pixels of observed maps, and their FITS files."""
