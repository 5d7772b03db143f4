"""`python -m thetasweep` is the command `thetasweep`."""

import sys

from thetasweep.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
