"""Classical forecasts in NumPy, which share no code with the package.

Persistence, climatology, and regressions straight to each lead: on a point's own last two
anomalies, and then on EOFs too. A member adds the error of a past forecast from a like hour and
season. Records of over five years get each with and without a trend.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from benchmarks.records import AMOUNT, Record

BLOCKS, MODES, HARMONICS, POOLING = 5, 200, 4, 200


def by_point(array: xr.DataArray) -> np.ndarray:
    return array.transpose("time", ...).values.reshape(array.sizes["time"], -1).astype("f8")


def forecasts(record: Record, members: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a lead, and one rival's members as (start, member, point)."""
    target, starts, known = by_point(record.truth), record.start_frames, record.training_frames
    for lead in record.leads:
        yield lead, target[starts, None].repeat(members, 1)
    is_rooted, date = record.bounds == AMOUNT, record.data["time"].dt
    target = np.sqrt(target.clip(0)) if is_rooted else target
    years, hours = date.decimal_year.values, date.hour.values
    others = [
        by_point(array)
        for array in record.data.data_vars.values()
        if "time" in array.dims and (array.name != record.variable or record.level)
    ]
    random = np.random.default_rng(0)
    for trend in range(1 + (years[known] - years[0] > 5)):
        cycles = min(calendars(years, hours, known, trend), key=lambda x: misfit(x, target[:known]))
        normal = normal_state(cycles, target, known)
        anomaly = target - normal
        rest = [field - normal_state(cycles, field, known) for field in others]
        modes = components([anomaly, *rest], known)
        for lead in record.leads:
            drawn = like_times(years, hours, np.arange(1 + lead, known), starts + lead, members)
            for mean, errors in regressions(anomaly, modes, known, starts, lead):
                made = (normal[starts + lead] + mean)[:, None] + refilled(errors, random)[drawn]
                made = made.clip(*record.bounds)
                yield lead, made**2 if is_rooted else made


def calendars(years: np.ndarray, hours: np.ndarray, known: int, trend: int) -> Iterator[np.ndarray]:
    """Yield (time, term) for each number of yearly harmonics, without and with the hour."""
    slope = np.repeat((years - years[:known].mean())[:, None], trend, 1)
    for count in range(1 + HARMONICS * (years[known] - years[0] > 1)):
        phase = 2 * np.pi * np.outer(years, np.arange(1, count + 1))
        waves = np.c_[np.ones(len(years)), np.cos(phase), np.sin(phase)]
        yield np.c_[waves, slope]
        yield np.hstack([*(waves * (hours == hour)[:, None] for hour in set(hours)), slope])


def blocks(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for held in np.array_split(np.arange(length), BLOCKS):
        yield np.delete(np.arange(length), held), held


def misfit(cycles: np.ndarray, values: np.ndarray) -> float:
    centred = np.nan_to_num(values - np.nanmean(values, 0))
    return sum(
        np.square(cycles[held] @ np.linalg.pinv(cycles[rest]) @ centred[rest] - centred[held]).sum()
        for rest, held in blocks(len(values))
    )


def normal_state(cycles: np.ndarray, values: np.ndarray, known: int) -> np.ndarray:
    """Least squares, with holes filled from the last round's fit."""
    inverse, seen = np.linalg.pinv(cycles[:known]), np.isfinite(values[:known])
    guess = np.nanmean(values[:known], 0)
    for _ in range(4):
        coefficients = inverse @ np.where(seen, values[:known], guess)
        guess = cycles[:known] @ coefficients
    return cycles @ coefficients


def components(fields: list[np.ndarray], known: int) -> np.ndarray:
    state = np.hstack([np.nan_to_num(x / np.nanstd(x[:known]), posinf=0) for x in fields])
    past = state[:known].astype("f4")
    is_wide = past.shape[1] > known
    vectors = np.linalg.eigh(past @ past.T if is_wide else past.T @ past)[1]
    vectors = vectors[:, : -min(MODES, known // 2) - 1 : -1]
    modes = state @ (np.linalg.qr(past.T @ vectors)[0] if is_wide else vectors)
    return modes / modes[:known, 0].std()


def regressions(
    anomaly: np.ndarray, modes: np.ndarray, known: int, starts: np.ndarray, lead: int
) -> Iterator[tuple[np.ndarray | float, np.ndarray]]:
    """Yield the mean from each start, and the errors from training frames 1 onward."""
    past, filled = np.arange(1, known - lead), np.nan_to_num(anomaly)
    truth = anomaly[past + lead]
    yield 0.0, truth

    before, now = (np.stack([filled[rows].T, filled[rows - 1].T], 2) for rows in (past, starts))
    before = before / (size := before.std((1, 2), keepdims=True) + 1e-12)
    gram, cross = before.mT @ before, before.mT @ (filled[past + lead].T[..., None] / size)
    gram, cross = (x + POOLING / len(past) * x.mean(0) for x in (gram, cross))
    slopes = np.linalg.solve(gram, cross)
    mean, errors = (now @ slopes)[..., 0].T, truth - (size * before @ slopes)[..., 0].T
    yield mean, errors

    x, new = (np.c_[modes[rows], modes[rows - 1]] for rows in (past, starts))
    y, penalties = np.nan_to_num(errors), len(past) * np.logspace(-5, 2, 8)

    def ridge(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
        left, sizes, right = np.linalg.svd(x[rows], full_matrices=False)
        gains = sizes / (sizes**2 + penalties[:, None, None])
        return ((at @ right.T * gains) @ (left.T @ y[rows])).astype("f4")

    unseen = np.hstack([ridge(rest, x[held]) for rest, held in blocks(len(past))])
    best = np.argmin([np.square(guess - y).sum() for guess in unseen])
    yield mean + ridge(np.arange(len(past)), new)[best], errors - unseen[best]


def like_times(
    years: np.ndarray, hours: np.ndarray, past: np.ndarray, valid: np.ndarray, members: int
) -> np.ndarray:
    """Return (start, member) of positions in `past`: the same hour, and a month either way."""
    apart = np.abs((years[valid, None] - years[past] + 0.5) % 1 - 0.5)
    apart = apart.clip(min=1 / 12) * (years[past[-1]] - years[0] > 1)
    apart += hours[valid, None] != hours[past]
    return (apart + 1e-6 * np.random.default_rng(0).random(apart.shape)).argsort(1)[:, :members]


def refilled(errors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Put another of a point's errors in each of its holes."""
    errors = errors.copy()
    for column in errors.T:
        holes = np.isnan(column)
        if holes.any() and not holes.all():
            column[holes] = random.choice(column[~holes], holes.sum())
    return errors
