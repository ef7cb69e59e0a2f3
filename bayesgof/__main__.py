"""`python -m bayesgof`."""

import sys

from bayesgof.cli import main

if __name__ == "__main__":
    sys.exit(main())
