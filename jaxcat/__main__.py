"""`python -m jaxcat` is the `jaxcat` command."""

import sys

from jaxcat.cli import main

if __name__ == "__main__":
    sys.exit(main())
