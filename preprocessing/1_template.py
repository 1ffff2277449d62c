"""Build the lensing template of the data and of every simulation.

Usage: python 1_template.py CONFIG -o DIR. Earlier stages run first, unless DIR has them.
"""

import sys

from soblike.cli import main

sys.exit(main(["preprocess", *sys.argv[1:], "--until", "template"]))
