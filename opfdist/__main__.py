"""`python -m opfdist` is the command line."""

import sys

from opfdist.cli import main

if __name__ == "__main__":
    sys.exit(main())
