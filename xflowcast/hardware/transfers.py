"""Move many tensors between the host and a device in one copy, since each copy makes one wait."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor


def upload(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Put tensors on a device, with one copy for each dtype among them."""
    return list(tensors) if device.type == "cpu" else _together(tensors, partial(_sent, device))


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Bring tensors back likewise. Each has its own memory, so that it can be freed alone."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    return [tensor.clone() for tensor in _together(tensors, _fetched)]


def _together(tensors: Sequence[Tensor], move: Callable[[list[Tensor]], Tensor]) -> list[Tensor]:
    moved = list(tensors)
    for dtype in {tensor.dtype for tensor in tensors}:
        alike = {n: tensor.flatten() for n, tensor in enumerate(tensors) if tensor.dtype == dtype}
        pieces = move(list(alike.values())).split([len(flat) for flat in alike.values()])
        for n, piece in zip(alike, pieces, strict=True):
            moved[n] = piece.view(tensors[n].shape)
    return moved


def _sent(device: torch.device, pieces: list[Tensor]) -> Tensor:
    staged = torch.cat(pieces, out=_staging(pieces, device))
    return staged.to(device, non_blocking=device.type == "cuda")


def _fetched(pieces: list[Tensor]) -> Tensor:
    return _staging(pieces, pieces[0].device).copy_(torch.cat(pieces))


def _staging(pieces: list[Tensor], device: torch.device) -> Tensor:
    """CUDA copies at full speed, and beside its other work, only from and to pinned memory."""
    size, is_cuda = sum(map(len, pieces)), device.type == "cuda"
    return torch.empty(size, dtype=pieces[0].dtype, device="cpu", pin_memory=is_cuda)
