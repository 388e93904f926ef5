"""The ``xflowcast`` command."""

from xflowcast.cli.running import main

__all__ = ["main"]
