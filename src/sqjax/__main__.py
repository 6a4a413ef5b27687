"""`python -m sqjax`."""

import sys

from sqjax._cli import main

if __name__ == "__main__":
    sys.exit(main())
