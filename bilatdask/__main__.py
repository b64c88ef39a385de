"""`python -m bilatdask` is the `bilatdask` command."""

import sys

from bilatdask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
