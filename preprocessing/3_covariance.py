"""Run the simulations and estimate the covariance, into dataset.fits.

Usage: python 3_covariance.py CONFIG -o DIR. Earlier stages run first, unless DIR has them.
"""

import sys

from soblike.cli import main

sys.exit(main(["preprocess", *sys.argv[1:], "--until", "covariance"]))
