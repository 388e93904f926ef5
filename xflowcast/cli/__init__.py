"""The ``xflowcast`` command."""

from xflowcast.cli.arguments import main

__all__ = ["main"]
