"""`python -m sensieve` is the same as `sensieve`."""

import sys

from sensieve.cli.main import main

sys.exit(main())
