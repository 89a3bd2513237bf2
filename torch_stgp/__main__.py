"""`python -m torch_stgp` is the `stgp` command."""

import sys

from torch_stgp.cli import program

if __name__ == "__main__":
    sys.exit(program())
