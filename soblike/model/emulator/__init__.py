"""CMB spectra as a polynomial through a few dozen runs of CAMB."""
