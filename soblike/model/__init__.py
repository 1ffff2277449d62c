"""Theory spectra and the statistics that compare them with data."""
