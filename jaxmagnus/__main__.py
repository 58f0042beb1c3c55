"""`python -m jaxmagnus`."""

import sys

from jaxmagnus.cli import main

if __name__ == "__main__":
    sys.exit(main())
