"""How much work a machine does in a budget, and the batches that suit a stage."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch.nn import functional

from xflowcast.hardware import devices
from xflowcast.training.budget import Budget

NOMINAL_THREAD_SECONDS = 1200.0  # what a fit with no time limit is sized for
PROBE_SECONDS, PROBE_SHAPE = 0.06, (8, 32, 48, 48)
TRAINING_EFFICIENCY = 0.6  # the speed of training, over that of a bare convolution

BATCH_VALUES, BATCH_SIZES = 2**13, (8, 128)
MOST_BATCH_VALUES = 2**20  # past this, a batch's activations take gigabytes
LEAST_BATCH_VALUES = 2**12  # under this, an update's time is mostly overhead
WANTED_UPDATES = 2000  # with fewer, smaller batches learn more in the same time
UPDATE_COST = 3.0  # in forward passes
VALIDATION_BATCHES, VALIDATION_SHARE = 8, 0.06
LEAST_INTERVAL, TIMED_GROWTH = 25, 4 / 3  # updates between validations, and how they thin out


@dataclass(frozen=True)
class Capacity:
    """The arithmetic that fits in a budget, on the device that trains and on the host.

    Unless `is_measured`, both follow from the budget alone, so that a fit that resumes, or that
    several processes share, is sized alike each time.
    """

    seconds: float
    device: float
    host: float
    is_timed: bool = False
    is_measured: bool = False

    @classmethod
    def of(cls, budget: Budget, device: torch.device, may_measure: bool) -> Capacity:
        places = (device, torch.device("cpu"))
        if not budget.is_timed:
            # With max_steps, sizes must not depend on the cores, or the weights would.
            seconds = NOMINAL_THREAD_SECONDS
            on_device, on_host = (seconds * devices.NOMINAL_SPEED[each.type] for each in places)
            return cls(seconds, on_device, on_host)
        speed = _measured_speed if may_measure else devices.nominal_speed
        speeds = {each: budget.seconds * speed(each) for each in set(places)}
        return cls(budget.seconds, speeds[places[0]], speeds[places[1]], True, may_measure)


def _measured_speed(device: torch.device) -> float:
    """Time a convolution. Small networks cannot fill a fast device, so the speed is capped."""
    channels = PROBE_SHAPE[1]
    fields = torch.ones(PROBE_SHAPE, device=device).contiguous(memory_format=torch.channels_last)
    kernel = torch.ones(channels, channels, 3, 3, device=device)
    if device.type != "cpu":
        fields = fields.repeat(32, 1, 1, 1)
    functional.conv2d(fields, kernel, padding=1)[0, 0, 0, 0].item()
    began, calls = time.perf_counter(), 0
    while time.perf_counter() - began < PROBE_SECONDS:
        functional.conv2d(fields, kernel, padding=1)[0, 0, 0, 0].item()
        calls += 1
    speed = calls * 18 * channels * fields.numel() / (time.perf_counter() - began)
    return min(TRAINING_EFFICIENCY * speed, 2 * devices.nominal_speed(device))


@dataclass(frozen=True)
class Pace:
    """A stage's examples in an update and in a validation, and the seconds that each takes."""

    batch: int
    held_out: int
    update_seconds: float = 0.0
    validation_seconds: float = 0.0

    @classmethod
    def usual(
        cls, state: tuple[int, ...], cost: int, device: torch.device, given: int | None, most: float
    ) -> Pace:
        """Size a stage of at most `most` updates without reading a clock."""
        factor, values = devices.TRAINING_BATCH_FACTOR.get(device.type, 1), prod(state)
        size = max(int(np.clip(BATCH_VALUES // values, *BATCH_SIZES)) * factor // cost, 2)
        size = given or max(min(size, factor * MOST_BATCH_VALUES // (cost * values)), 1)
        return cls(size, int(min(VALIDATION_BATCHES, max(most / 4, 1))) * size * cost)

    def within(self, seconds: float, forward: float, values: int, is_free: bool) -> Pace:
        """Fit into `seconds`, given those of one `forward` pass. `values` is an example's work."""
        each, batch = max(forward / self.batch, 1e-9), self.batch
        if is_free:
            affordable = seconds / (WANTED_UPDATES * UPDATE_COST * each)
            batch = min(math.ceil(max(affordable, LEAST_BATCH_VALUES / values)), batch)
        update = UPDATE_COST * each * batch
        checks = 1 + math.log(max(seconds / (update * LEAST_INTERVAL), 1), TIMED_GROWTH)
        held_out = int(np.clip(VALIDATION_SHARE * seconds / (checks * each), 1, self.held_out))
        return Pace(batch, held_out, update, held_out * each)


def next_validation(updates: int, budget: Budget) -> int:
    """Validations thin out, and faster if they take their time from the updates."""
    growth = TIMED_GROWTH if budget.is_timed else 1.1
    return max(updates + LEAST_INTERVAL, int(updates * growth))
