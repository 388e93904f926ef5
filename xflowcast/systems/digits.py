"""Small images that glide about a square and bounce off its edges."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.systems.runs import Runs, check_side

SPEEDS = (0.03, 0.08)  # sides of the square for each frame
SHAPE_SHARE, MOST_DIGITS = 0.4, 100


def moving_digits(
    runs: int = 100,
    *,
    frames: int = 20,
    images: ArrayLike | None = None,
    size: int = 64,
    digits: int = 2,
    jitter: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Make clips in the manner of Moving MNIST (Srivastava et al., 2015).

    Parameters
    ----------
    runs, frames : int
    images : array, optional
        (image, row, column) of ink from 0 up, in any scale, such as MNIST's digits. The default is
        a ring, a cross, a box and a slash.
    size : int
        Pixels along each side.
    digits : int
        Images in each clip.
    jitter : float, optional
        Make every run the same scene, but for normal noise of this deviation in each heading, in
        radians, and in the log of each speed. The runs are then a true ensemble.
    seed : int

    Returns
    -------
    Dataset
        `brightness` from 0 to 1, on (run, time, y, x).
    """
    size, digits = check_side(size), limits.check_count("digits", digits, MOST_DIGITS)
    chosen = Runs.of(frames, runs, seed, size**2)
    stamps = _shapes(int(SHAPE_SHARE * size)) if images is None else _checked(images, size)
    noise = 0.0 if jitter is None else limits.check_number("jitter", jitter)
    room, time = size - np.array(stamps.shape[1:]), np.arange(chosen.frames)
    clips = np.zeros((len(chosen), chosen.frames, size, size), "f4")
    for clip, random in zip(clips, chosen, strict=True):
        selection = random if jitter is None else np.random.default_rng([chosen.seed, 0, 1])
        for stamp in stamps[selection.integers(len(stamps), size=digits)]:
            heading = selection.uniform(0, 2 * np.pi) + noise * random.normal()
            speed = size * selection.uniform(*SPEEDS) * np.exp(noise * random.normal())
            free = selection.uniform(0, room) + speed * np.outer(
                time, [np.sin(heading), np.cos(heading)]
            )
            corners = room - np.abs(free % (2 * room) - room)
            down, across = (_shifts(corners[:, n], stamp.shape[n], size) for n in range(2))
            np.maximum(clip, down @ stamp @ across.mT, out=clip)
    return chosen.label(
        {"brightness": (("y", "x"), clips.clip(max=1, out=clips), {})},
        {"time": time, "y": np.arange(size)[::-1], "x": np.arange(size)},
        "moving digits",
    )


def _shifts(offsets: np.ndarray, length: int, size: int) -> np.ndarray:
    """Return (offset, size, length): matrices that share each pixel between its two new places."""
    distance = np.arange(size)[:, None] - np.arange(length) - offsets[:, None, None]
    return (1 - np.abs(distance)).clip(min=0).astype("f4")


def _shapes(side: int) -> np.ndarray:
    y, x = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    distances = [np.hypot(x, y) - 0.7, np.minimum(abs(x), abs(y)), np.maximum(abs(x), abs(y)) - 0.7]
    return (2 - 8 * np.abs([*distances, (x - y) / 2**0.5])).clip(0, 1).astype("f4")


def _checked(images: ArrayLike, size: int) -> np.ndarray:
    stamps = np.asarray(images)
    if stamps.dtype.kind not in "biuf" or stamps.ndim != 3 or max(stamps.shape[1:]) >= size:
        raise InputError(
            f"Expected images as numbers on (image, row, column), each side under size={size}, but "
            f"got {stamps.dtype} of shape {stamps.shape}. Reshape them, or raise size."
        )
    if not (np.isfinite(stamps).all() and (stamps >= 0).all() and stamps.any()):
        raise InputError("Expected images with some ink, on a ground of 0. Shift or fill them.")
    return (stamps / stamps.max()).astype("f4")
