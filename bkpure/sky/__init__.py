"""The true sky: spectra, beams, realisations and HEALPix maps."""
