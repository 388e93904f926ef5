"""A model as a folder: model.json, and the safetensors file that it names."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256
from math import prod
from types import NoneType
from typing import Any

import numpy as np
import safetensors.torch
import torch
from dask.base import tokenize
from safetensors import SafetensorError
from torch import Tensor, nn

from xflowcast import limits
from xflowcast.errors import ModelFileError
from xflowcast.legacy.format1 import Format1Flow
from xflowcast.legacy.format2 import Format2Flow
from xflowcast.legacy.regression import ClassicalShape
from xflowcast.methods import BLENDED, EVERY_METHOD
from xflowcast.methods.parts.config import (
    FlowShape,
    LinearShape,
    MethodConfig,
    Operator,
    Reference,
    Wrapping,
)
from xflowcast.methods.parts.method import Method
from xflowcast.methods.parts.response import MOST_TIMESCALES
from xflowcast.methods.wrapped.module import CALLS
from xflowcast.model.parts import ModelParts, Report
from xflowcast.networks.config import NetworkConfig
from xflowcast.packing.layout import Layout, count_channels
from xflowcast.packing.statistics import Statistics
from xflowcast.storage.json_records import OPTIONAL, from_json, to_json
from xflowcast.storage.locations import PARTIAL, Location

FORMAT, FORMAT_VERSION = "xflowcast model", 3
MANIFEST, CHECKPOINT = "model.json", "checkpoint.safetensors"
LARGEST_MANIFEST = 2**28
_WEIGHTS = re.compile(r"weights-[0-9a-f]{16}\.safetensors")
CLIMATE, KEPT = "climate.", "kept."
SHAPES = {"flow": FlowShape, "linear": LinearShape, BLENDED: LinearShape}


@dataclass(frozen=True)
class Manifest:
    """All of a model but its arrays."""

    method: str
    layout: Layout
    network: NetworkConfig
    perturber: bool
    sigma: float
    training: Report
    options: dict[str, Any] | None = field(default=None, metadata=OPTIONAL)
    reference: Reference | None = field(default=None, metadata=OPTIONAL)
    own_operator: bool = field(default=False, metadata=OPTIONAL)
    classical: ClassicalShape | None = field(default=None, metadata=OPTIONAL)  # of format 2
    shape: FlowShape | LinearShape | None = field(default=None, metadata=OPTIONAL)
    wrapping: Wrapping | None = field(default=None, metadata=OPTIONAL)

    @property
    def kind(self) -> type[Method]:
        if self.method == "flow" and self.shape is None:
            return Format2Flow if self.classical else Format1Flow
        return EVERY_METHOD[self.method]


def fingerprint(parts: ModelParts) -> str:
    """Return a hash of all that decides a model's output, the same in every process."""
    structure = repr(parts.propagator) if parts.network_config.own else ""
    if parts.simulator is not None:
        structure += str(
            tokenize(parts.simulator.advance, parts.simulator.template, parts.simulator.vectorised)
        )
    if parts.config.operator is not None:
        structure += str(tokenize(parts.config.operator))
    described = _describe(parts) | {"training": None, "structure": structure}
    return sha256(_canonical(described) + _serialise(parts)).hexdigest()


def save_parts(parts: ModelParts, folder: Location) -> None:
    """Write new weights beside any old ones, then switch to them by replacing the manifest."""
    if parts.simulator is not None:
        raise ModelFileError(
            "A model from a function holds code, which is never stored. Call Model.from_function "
            "again where you need it."
        )
    check_destination(folder)
    kept = {KEPT + key: torch.tensor(array) for key, array in (parts.kept or {}).items()}
    weights = _serialise(parts, kept)
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **_describe(parts)}
    manifest["weights_sha256"] = sha256(weights).hexdigest()
    manifest["sha256"] = sha256(_canonical(manifest)).hexdigest()
    name = _weights_name(manifest["weights_sha256"])
    try:
        folder.write(name, weights)
        folder.write(MANIFEST, json.dumps(manifest, indent=1).encode())
    except OSError as error:
        raise _unwritable(folder, error) from error
    with suppress(OSError):  # the model is saved, and the next save tidies up
        folder.delete(*(old for old in folder.names() if _WEIGHTS.fullmatch(old) and old != name))
        folder.sweep()


def load_parts(folder: Location, module: nn.Module | None, operator: Operator | None) -> ModelParts:
    manifest = _read_manifest(folder)
    try:
        digest = str(manifest.pop("weights_sha256"))
        described = from_json(Manifest, manifest)
        _check_limits(described)
        options = EVERY_METHOD[described.method].takes.parse(
            described.method, described.options or {}
        )
        name = _weights_name(digest)
        weights = _read(folder, name) if _WEIGHTS.fullmatch(name) else None
        if weights is None or sha256(weights).hexdigest() != digest:
            raise ValueError(f"{name} is missing, truncated or changed")
        tensors = safetensors.torch.load(weights)
        arrays, kept = _taken(tensors, CLIMATE), _taken(tensors, KEPT)
        histories = arrays["histories"].shape[:2] if "histories" in arrays else ()
        shapes = Statistics.shapes(described.layout, len(arrays.get("departures", ())), histories)
        is_sound = {key: array.shape for key, array in arrays.items()} == shapes
        if not (is_sound and _suits(kept, described.layout)):
            raise ValueError("the sizes that it declares are not those of its arrays")
    except ModelFileError:
        raise
    except (KeyError, SafetensorError, TypeError, ValueError) as error:
        raise _damaged(folder, error) from error
    _check_own_code(folder, "network", described.network.own, module)
    _check_own_code(folder, "observe", described.own_operator, operator)
    shape = described.shape or described.classical
    config = MethodConfig(
        described.network, options, described.reference, module, operator, shape, described.wrapping
    )
    parts = _assemble(folder, described, Statistics(described.layout, arrays), tensors, config)
    parts.kept = kept or None
    return parts


def _taken(tensors: dict[str, Tensor], prefix: str) -> dict[str, np.ndarray]:
    names = [key for key in tensors if key.startswith(prefix)]
    return {key.removeprefix(prefix): tensors.pop(key).numpy() for key in names}


def _suits(kept: dict[str, np.ndarray], layout: Layout) -> bool:
    frames = kept["ticks"].size if kept else 0
    shapes = {
        role: (frames, count_channels(fields), *layout.plane)
        for role, fields in layout.groups.items()
        if role != "statics"
    }
    return not kept or {key: x.shape for key, x in kept.items()} == shapes | {"ticks": (frames,)}


def _check_own_code(folder: Location, argument: str, needed: bool, given: object) -> None:
    if needed and given is None:
        raise ModelFileError(
            f"{folder} was made with your own {argument}=, whose code is not stored. Pass it "
            f"again, as in xf.load_model(path, {argument}=...)."
        )
    if given is not None and not needed:
        raise ModelFileError(
            f"{folder} uses nothing of your own, but got {argument}=. Leave that out."
        )


def _assemble(
    folder: Location,
    described: Manifest,
    statistics: Statistics,
    tensors: dict[str, Tensor],
    config: MethodConfig,
) -> ModelParts:
    def build(network: nn.Module | None) -> ModelParts:
        chosen = replace(config, module=network)
        return ModelParts.untrained(
            described.method, chosen, statistics, perturber=described.perturber, kind=described.kind
        )

    module = config.module
    with torch.random.fork_rng([]):
        # Sizes are compared before any memory is spent on them.
        with torch.device("meta"):
            outline = build(None).modules.state_dict()
        if module is not None:
            outline = {key: value for key, value in outline.items() if key.startswith("perturber.")}
        if any(
            key not in tensors or tensors[key].shape != value.shape
            for key, value in outline.items()
        ):
            raise _damaged(folder, "the network that it declares is not that of its weights")
        parts = build(module)
    try:
        parts.modules.load_state_dict(tensors)
    except RuntimeError as error:
        raise ModelFileError(
            f"The weights in {folder} do not fit the network. Pass the one it was fitted with. "
            f"{error}"
        ) from error
    parts.sigma, parts.report = described.sigma, described.training
    return parts


def _read_manifest(folder: Location) -> dict[str, Any]:
    if (content := _read(folder, MANIFEST, LARGEST_MANIFEST)) is None:
        raise ModelFileError(
            f"Expected a saved model in {folder}, but it has no {MANIFEST}. Pass the folder given "
            "to Model.save."
        )
    try:
        manifest = json.loads(content)
    except (RecursionError, ValueError) as error:
        raise _damaged(folder, error) from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelFileError(
            f"{folder / MANIFEST} does not describe an xflowcast model. Pass a folder made by "
            "Model.save."
        )
    if (version := manifest.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ModelFileError(
            f"{folder} has format version {version!r:.20}, but this xflowcast reads up to version "
            f"{FORMAT_VERSION}. Upgrade xflowcast to open a newer model."
        )
    if manifest.pop("sha256", None) != sha256(_canonical(manifest)).hexdigest():
        raise _damaged(folder, f"{MANIFEST} was edited")
    return {
        key: value for key, value in manifest.items() if key not in ("format", "format_version")
    }


def _read(folder: Location, name: str, limit: int | None = None) -> bytes | None:
    try:
        if limit is not None and (folder.size(name) or 0) > limit:
            raise _damaged(folder, f"{name} is past the limit of {limit:,} bytes")
        return folder.read(name)
    except OSError as error:
        raise ModelFileError(f"Cannot read {folder / name}: {error}. {folder.advice}") from error


def _check_limits(described: Manifest) -> None:
    layout = described.layout
    limits.check_choice("the method", described.method, EVERY_METHOD)
    limits.check_count("history", layout.history, limits.FRAMES)
    limits.check_count("horizon", layout.horizon, limits.FRAMES)
    if described.reference is not None:
        limits.check_count("the reference's horizon", described.reference.leads, limits.FRAMES)
    shape = described.shape or described.classical
    if type(described.shape) is not SHAPES.get(described.method, NoneType) and not (
        described.method == "flow" and described.shape is None
    ):
        raise ValueError(f"its shape is not that of {described.method!r}")
    if (described.wrapping is None) == (described.method in ("module", BLENDED)):
        raise ValueError(f"its module is not that of {described.method!r}")
    if described.wrapping is not None:
        limits.check_choice("the kind", described.wrapping.kind, CALLS)
        values = count_channels(layout.state + layout.forcings) * prod(layout.plane)
        if prod(described.wrapping.shape) != values:
            raise ValueError("its module's frames are not of the size of its state")
    for name, size in vars(shape).items() if shape else ():
        if type(size) is int:
            limits.check_count(name, size, 8 * limits.FRAMES, least=int(name != "noise_rank"))
    if response := described.shape and described.shape.response:
        limits.check_count("timescales", response.timescales, MOST_TIMESCALES, least=0)
        for name in ("modes", "width", "block", "samples"):
            limits.check_count(
                name, getattr(response, name), limits.LABEL, least=int(name != "modes")
            )
    limits.check_count("the size of a state", prod(layout.state_shape), limits.STATE_VALUES)


def check_destination(folder: Location) -> None:
    """Refuse a folder that cannot be written, or holds more than a model and its checkpoint."""
    try:
        if not (all(map(_is_ours, folder.names())) or _holds_model(folder)):
            raise ModelFileError(
                f"{folder} exists and is not a model, so it was left alone. Save to a new or empty "
                "folder."
            )
        folder.prepare()
    except OSError as error:
        raise _unwritable(folder, error) from error


def _holds_model(folder: Location) -> bool:
    content = _read(folder, MANIFEST, LARGEST_MANIFEST)
    try:
        return bool(json.loads(content or b"")["format"] == FORMAT)
    except (KeyError, RecursionError, TypeError, ValueError):
        return False


def _is_ours(name: str) -> bool:
    return bool(_WEIGHTS.fullmatch(name)) or name.endswith(PARTIAL) or name == CHECKPOINT


def _unwritable(folder: Location, cause: OSError) -> ModelFileError:
    return ModelFileError(
        f"Could not save to {folder}: {cause}. Any model that was there is unchanged. "
        f"{folder.advice}"
    )


def _damaged(folder: Location, cause: object) -> ModelFileError:
    return ModelFileError(
        f"The model in {folder} is damaged: {cause}. Restore a copy, or save it again."
    )


def _describe(parts: ModelParts) -> dict[str, Any]:
    shape = parts.config.shape
    return to_json(
        Manifest(
            method=parts.method,
            layout=parts.layout,
            network=parts.network_config,
            perturber=parts.perturber is not None,
            sigma=parts.sigma,
            training=parts.report,
            options=parts.config.options.stored(),
            reference=parts.config.reference,
            own_operator=parts.config.operator is not None,
            classical=shape if isinstance(shape, ClassicalShape) else None,
            shape=shape if isinstance(shape, LinearShape) else None,
            wrapping=parts.config.wrapping,
        )
    )


def arrays_of(parts: ModelParts) -> dict[str, Tensor]:
    climate = parts.statistics.arrays.items()
    tensors = {CLIMATE + key: torch.from_numpy(array.copy()) for key, array in climate}
    return tensors | parts.modules.state_dict()


def _serialise(parts: ModelParts, more: dict[str, Tensor] | None = None) -> bytes:
    tensors = arrays_of(parts) | (more or {})
    plain = torch.contiguous_format
    return safetensors.torch.save(
        {key: x.cpu().clone(memory_format=plain) for key, x in tensors.items()}
    )


def _weights_name(digest: str) -> str:
    return f"weights-{digest[:16]}.safetensors"


def _canonical(manifest: dict[str, Any]) -> bytes:
    """Spacing, key order, line ends and 1 against 1.0 are not edits."""
    return json.dumps(json.loads(json.dumps(manifest), parse_int=float), sort_keys=True).encode()
