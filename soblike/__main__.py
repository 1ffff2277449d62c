"""``python -m soblike``."""

import sys

from soblike.cli import main

sys.exit(main())
