"""Files: versioned HDF5 products and text tables."""
