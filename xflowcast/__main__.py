"""``python -m xflowcast``, which is also how torchrun starts the command."""

import sys

from xflowcast.cli import main

if __name__ == "__main__":
    sys.exit(main())
