"""`python -m sqjax`."""

import sys

from sqjax._cli import launch

if __name__ == "__main__":
    sys.exit(launch())
