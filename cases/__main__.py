"""`python -m cases` is the command `pomodel`."""

import sys

from cases.cli import main

if __name__ == "__main__":
    sys.exit(main())
