"""``--storage-options``, which holds for every URL of a command."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy

from fsspec.config import conf

from xflowcast.errors import InputError


def storage_option(value: str) -> tuple[str, object]:
    name, text = value.split("=", 1)
    try:
        return name, json.loads(text.casefold() if text in ("True", "False") else text)
    except ValueError:
        return name, text


@contextmanager
def using_storage_options(
    options: Iterable[tuple[str, object]], arguments: Iterable[object]
) -> Iterator[None]:
    """Make options fsspec's defaults, for the protocol that they name or else for all in use.

    A file system keeps the defaults that it was made with, so they reach dask's workers too.
    """
    used = set(re.findall(r"(\w+)://", " ".join(map(str, arguments))))
    before = deepcopy(conf)
    try:
        for name, value in options:
            protocol, _, option = name.rpartition(".")
            if not (protocols := used & {protocol} if protocol else used):
                raise InputError(
                    f"--storage-options sets {name}, but no URL uses it. Leave it out."
                )
            for each in protocols:
                conf.setdefault(each, {})[option] = value
        yield
    finally:
        conf.clear()
        conf.update(before)
