"""Dataclasses with arrays, as a folder: a JSON manifest, and the safetensors file that it names.

Reading trusts nothing but the annotations of the class that is asked for.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from hashlib import sha256
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import safetensors.numpy
import xarray as xr
from safetensors import SafetensorError
from scipy import sparse

from xflowcast.errors import ModelFileError
from xflowcast.labels.decoding import without_multiindexes
from xflowcast.labels.matching import as_text
from xflowcast.storage.json_records import from_json
from xflowcast.storage.locations import PARTIAL, Location

Record = TypeVar("Record")
Arrays = dict[str, np.ndarray]

LARGEST_MANIFEST = 2**28
_ARRAYS = re.compile(r"arrays-[0-9a-f]{16}\.safetensors")
_FAULTS = (AttributeError, IndexError, KeyError, RecursionError, SafetensorError, TypeError)


@dataclass(frozen=True)
class Format:
    """What is stored, in a word; its newest version; and the call that writes it."""

    noun: str
    version: int
    saved_by: str

    @property
    def name(self) -> str:
        return f"xflowcast {self.noun}"

    @property
    def manifest(self) -> str:
        return f"{self.noun}.json"


def save_bundle(record: object, form: Format, folder: Location) -> None:
    """Write new arrays beside any old ones, then switch to them by replacing the manifest."""
    arrays: Arrays = {}
    manifest = {"format": form.name, "format_version": form.version}
    manifest["content"] = _written(record, arrays)
    content = safetensors.numpy.save(arrays)
    manifest["arrays_sha256"] = digest = sha256(content).hexdigest()
    manifest["sha256"] = _digest(manifest)
    try:
        are_ours = (_ARRAYS.fullmatch(x) or x.endswith(PARTIAL) for x in folder.names())
        if not all(are_ours) and not _holds(folder, form):
            raise ModelFileError(
                f"{folder} exists and is not a {form.noun}, so it was left alone. Save to a new or "
                "empty folder."
            )
        folder.prepare()
        folder.write(_name(digest), content)
        folder.write(form.manifest, json.dumps(manifest, indent=1).encode())
    except OSError as error:
        raise ModelFileError(
            f"Could not save to {folder}: {error}. Any {form.noun} that was there is unchanged. "
            f"{folder.advice}"
        ) from error
    with suppress(OSError):  # it is saved, and the next save tidies up
        folder.delete(*(x for x in folder.names() if _ARRAYS.fullmatch(x) and x != _name(digest)))
        folder.sweep()


def load_bundle(kind: type[Record], form: Format, folder: Location) -> Record:
    try:
        manifest = _manifest(folder, form)
        if (version := manifest.get("format_version")) not in range(1, form.version + 1):
            raise ModelFileError(
                f"{folder} has format version {version!r:.20}, but this xflowcast reads up to "
                f"version {form.version}. Upgrade xflowcast to open a newer {form.noun}."
            )
        if manifest.pop("sha256", None) != _digest(manifest):
            raise ValueError(f"{form.manifest} was edited")
        name = _name(digest := manifest["arrays_sha256"])
        content = folder.read(name) if _ARRAYS.fullmatch(name) else None
        if content is None or sha256(content).hexdigest() != digest:
            raise ValueError(f"{name} is missing, truncated or changed")
        record: Record = _read(kind, manifest["content"], safetensors.numpy.load(content))
    except ModelFileError:
        raise
    except OSError as error:
        raise ModelFileError(f"Cannot read {folder}: {error}. {folder.advice}") from error
    except (*_FAULTS, ValueError) as error:
        raise ModelFileError(
            f"The {form.noun} in {folder} is damaged: {error}. Restore a copy, or save it again."
        ) from error
    return record


def _manifest(folder: Location, form: Format) -> dict[str, Any]:
    if (folder.size(form.manifest) or 0) > LARGEST_MANIFEST:
        raise ValueError(f"{form.manifest} is past the limit of {LARGEST_MANIFEST:,} bytes")
    manifest = json.loads(folder.read(form.manifest) or b"null")
    if not isinstance(manifest, dict) or manifest.get("format") != form.name:
        raise ModelFileError(
            f"Expected a saved {form.noun} in {folder}, but it has no {form.manifest} that "
            f"describes one. Pass the folder given to {form.saved_by}."
        )
    return manifest


def _holds(folder: Location, form: Format) -> bool:
    try:
        return bool(_manifest(folder, form))
    except (RecursionError, ValueError):
        return False


def _name(digest: str) -> str:
    return f"arrays-{digest[:16]}.safetensors"


def _digest(manifest: dict[str, Any]) -> str:
    """Spacing, key order, line ends and 1 against 1.0 are not edits."""
    plain = json.loads(json.dumps(manifest), parse_int=float)
    return sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _written(value: Any, arrays: Arrays) -> Any:
    """Return JSON values, in which an array is its name in `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value.copy(order="C")
        return name
    if isinstance(value, sparse.csr_array):
        return _written([value.data, value.indices, value.indptr, value.shape], arrays)
    if isinstance(value, xr.Dataset):
        coordinates = without_multiindexes(value).coords.variables.items()
        return {str(name): _written_coordinate(x, arrays) for name, x in coordinates}
    if isinstance(value, tuple | list):
        return [_written(item, arrays) for item in value]
    if is_dataclass(value):
        return {x.name: _written(getattr(value, x.name), arrays) for x in fields(value)}
    return value.item() if isinstance(value, np.generic) else value


def _written_coordinate(coordinate: xr.Variable, arrays: Arrays) -> dict[str, Any]:
    values = coordinate.values
    plain = {k: x for k, x in coordinate.attrs.items() if isinstance(x, str) and k != "bounds"}
    about = {"dims": list(coordinate.dims), "attrs": plain}
    if values.dtype.kind in "iufb":
        return about | {"array": _written(values, arrays)}
    return about | {"text": np.reshape(as_text(values.ravel()), values.shape).tolist()}


def _read(kind: Any, value: Any, arrays: Arrays) -> Any:
    origin, options = get_origin(kind), get_args(kind)
    if kind is np.ndarray:
        return arrays[from_json(str, value)]
    if kind is sparse.csr_array:
        matrix = sparse.csr_array(tuple(arrays[name] for name in value[:3]), tuple(value[3]))
        matrix.check_format()  # or a product would read past its arrays
        return matrix
    if kind is xr.Dataset:
        return xr.Dataset(coords={k: _read_coordinate(x, arrays) for k, x in value.items()})
    if is_dataclass(kind) and isinstance(kind, type):
        hints = get_type_hints(kind)
        return kind(**{name: _read(hints[name], item, arrays) for name, item in value.items()})
    if origin is tuple and isinstance(value, list):
        return tuple(_read(options[0], item, arrays) for item in value)
    if origin in (Union, UnionType) and options[1:] == (NoneType,) and value is not None:
        return _read(options[0], value, arrays)
    return from_json(kind, value)


def _read_coordinate(written: dict[str, Any], arrays: Arrays) -> xr.Variable:
    values = arrays[written["array"]] if "array" in written else np.array(written["text"], str)
    return xr.Variable(written["dims"], values, written["attrs"])
