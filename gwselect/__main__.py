"""`python -m gwselect`."""

import sys

from gwselect._cli import main

if __name__ == "__main__":
    sys.exit(main())
