import sys

from sensieve.cli.main import main

sys.exit(main())
