"""Measure the pure-B cross-spectra, into spectra.fits.

Usage: python 2_spectra.py CONFIG -o DIR. Earlier stages run first, unless DIR has them.
"""

import sys

from soblike.cli import main

sys.exit(main(["preprocess", *sys.argv[1:], "--until", "spectra"]))
