"""Run a command, and report a failure in one line and an exit status."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext

import xflowcast as xf
from xflowcast.cli.arguments import BAD_INPUT, TABLE_FLAGS, build_parser
from xflowcast.cli.buckets import using_storage_options
from xflowcast.cli.inputs import NotYetError, Reader
from xflowcast.errors import InputError, XflowcastError
from xflowcast.storage.completion import OvertakenError

# Python's own status for a fault is 1. A scheduler may run a command again after a 3 or a 4.
NOT_YET, OVERTAKEN, INTERRUPTED = 3, 4, 130
_STATUSES: dict[type, int] = {NotYetError: NOT_YET, OvertakenError: OVERTAKEN}
CONNECTION_SECONDS = 10


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = vars(build_parser().parse_args(arguments))
    run, address = options.pop("run"), options.pop("scheduler", None)
    settings = {"memory": options.pop("memory")} if "memory" in options else {}
    buckets = using_storage_options(options.pop("storage_options", ()), options.values())
    files, flags = ExitStack(), {name: options.pop(name) for name in options.keys() & TABLE_FLAGS}
    if options.pop("reads"):
        options["read"] = Reader(flags, files)
    try:
        with (
            warnings.catch_warnings(),
            _cluster(address),
            xf.set_options(**settings),
            buckets,
            files,
        ):
            warnings.showwarning = lambda message, *where, **more: _report("warning", message)
            run(**options)
    except (XflowcastError, OSError) as error:
        _report("error", error)
        return _STATUSES.get(type(error), BAD_INPUT)
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _report(kind: str, message: object) -> None:
    print(f"xflowcast: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _cluster(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs dask.distributed. Install it with pip install distributed."
        ) from error
    try:
        return Client(address, timeout=CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Expected a dask scheduler at {address}, but could not connect: {error}"
        ) from error
