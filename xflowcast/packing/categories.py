"""Forcings that name a kind, such as a holiday, as one channel for each kind."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.matching import as_text, summarise

TEXT = "OSUT"  # kinds of dtype
MOST_CATEGORIES = 64


def categories_of(array: xr.DataArray) -> tuple[str, ...]:
    """Return the kinds that some text or CF flags hold, or nothing for a measurement."""
    if array.dtype.kind not in TEXT and not _meanings(array.variable):
        return ()
    found = sorted(set(_words(array.variable)[1]) - {""})
    if not 0 < len(found) <= MOST_CATEGORIES:
        raise InputError(
            f"Expected 1 to {MOST_CATEGORIES} categories in the forcing {array.name!r}, but it has "
            f"{len(found):,}: {summarise(np.array(found))}. Group them, or convert it to numbers."
        )
    return tuple(found)


def numbered(variable: xr.Variable, categories: tuple[str, ...], name: str) -> xr.Variable:
    """Return the position of each value among the categories, with NaN where it is missing."""
    codes, words = _words(variable)
    if unseen := sorted(set(words) - {"", *categories}):
        raise InputError(
            f"The forcing {name!r} holds {summarise(np.array(unseen))}, which the model never saw. "
            f"It knows {summarise(np.array(categories), MOST_CATEGORIES)}. Use the nearest of "
            "those, or fit on a record that has the new kind."
        )
    numbers = np.array([categories.index(word) if word else np.nan for word in (*words, "")], "f4")
    return xr.Variable(variable.dims, numbers[codes].reshape(variable.shape))


def indicators(numbers: np.ndarray, count: int) -> np.ndarray:
    """Turn (..., channel, row, column) of positions into `count` times the channels."""
    numbers = numbers[..., None, :, :]
    marked = np.where(np.isnan(numbers), numbers, numbers == np.arange(count)[:, None, None])
    return marked.reshape(*marked.shape[:-4], -1, *marked.shape[-2:])


def _words(variable: xr.Variable) -> tuple[np.ndarray, list[str]]:
    """Return each value's place among the distinct words, which is -1 if it is missing."""
    codes, distinct = pd.factorize(variable.values.ravel().astype(object))
    meanings = _meanings(variable)
    words = as_text(np.array([meanings.get(value, value) for value in distinct], object))
    return codes, [word.strip() for word in words]


def _meanings(variable: xr.Variable) -> dict[float, str]:
    values = np.ravel(variable.attrs.get("flag_values", ()))
    words = str(variable.attrs.get("flag_meanings", "")).split()
    is_sound = values.dtype.kind in "iuf" and len(values) == len(words)
    return dict(zip(values.tolist(), words, strict=True)) if is_sound else {}
