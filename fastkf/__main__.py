"""`python -m fastkf` is the `fastkf` command."""

import sys

from fastkf._cli import main

if __name__ == "__main__":
    sys.exit(main())
