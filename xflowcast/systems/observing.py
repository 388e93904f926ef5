"""An imperfect view of any data."""

from __future__ import annotations

from collections.abc import Mapping
from zlib import crc32

import numpy as np

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.habits.bookkeeping import bookkeeping
from xflowcast.limits import Names, as_names


def observe(
    data: Data,
    variables: Names = None,
    *,
    noise: float | Mapping[str, float] = 0.0,
    missing: float = 0.0,
    seed: int = 0,
) -> Data:
    """Select some variables and values, and add independent normal noise to them.

    Parameters
    ----------
    data : Dataset or DataArray
    variables : str or list of str, optional
        What is seen. The default is every numeric variable.
    noise : float or dict
        The standard deviation of the noise, in each variable's own units.
    missing : float
        The share of the values that become NaN, at random.
    seed : int

    Returns
    -------
    Dataset or DataArray
        On the same dimensions, in the same units. The noise is held in memory.

    Examples
    --------
    >>> seen = xf.systems.observe(xf.systems.lorenz63(10_000), "x", noise=0.5, missing=0.3)
    >>> round(float(seen.x.isnull().mean()), 1)
    0.3
    """
    whole = as_dataset(data)
    numeric = [str(name) for name in whole.data_vars if name not in bookkeeping(whole)]
    names = list(as_names(variables) or numeric)
    sizes = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    if unknown := [n for n in names if n not in numeric] + [n for n in sizes if n not in names]:
        raise InputError(
            f"Expected variables among {numeric}, and noise for those that are seen, but got "
            f"{unknown}."
        )
    seen, missing = whole[names], limits.check_number("missing", missing, most=1)
    seed = limits.check_count("seed", seed, limits.LABEL, least=0)
    for name in names:
        array, size = seen[name], limits.check_number("noise", sizes.get(name, 0.0))
        limits.check_count("the number of values", array.size, limits.SIMULATED_VALUES, least=0)
        random = np.random.default_rng([seed, crc32(name.encode())])
        error = size * random.standard_normal(array.shape, "f4")
        error = np.where(random.random(array.shape, "f4") < missing, np.nan, error)
        seen[name] = (array.dims, array.data + error, array.attrs)
    return same_kind(seen, data)
