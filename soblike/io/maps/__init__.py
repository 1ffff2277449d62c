"""Maps and harmonic coefficients in FITS files."""
