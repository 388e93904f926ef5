"""``xflowcast doctor``: check an installation and its device in about a minute."""

from __future__ import annotations

import platform
import re
import textwrap
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import xflowcast as xf
from xflowcast.errors import XflowcastError

FRAMES, MEMBERS, STEPS = 400, 16, 4
TRAINING_SECONDS, TIMING_SECONDS = 12.0, 0.5
TOLERANCE = 0.01  # of the ensemble's spread, which is far more than float32 rounds by
_OPTIONAL = ("distributed", "cfgrib", "s3fs", "gcsfs")
_INDENT = 11


def doctor(*, device: str | None = None) -> None:
    """Show versions and devices, compare the device with the CPU, and measure its speed."""
    from xflowcast.hardware import devices

    _show(
        "xflowcast", f"{xf.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    _show("packages", _versions())
    for kind, text in devices.inventory():
        _show(kind, text)
    chosen = str(devices.choose_device(device))
    _show("device", chosen)
    checkup = _Checkup(chosen)
    passed = [_run("scores", _check_scores), _run("training", checkup.train)]
    if passed[-1]:
        passed += [_run("agreement", checkup.compare), _run("forecasts", checkup.measure)]
    if not all(passed):
        advice = "" if chosen == "cpu" else " Until it is mended, pass device='cpu'."
        raise XflowcastError(f"A check failed. Please report all of the output above.{advice}")
    _show("result", "all checks passed")


class _Checkup:
    """A short fit on a simulated jet, and forecasts from it."""

    model: xf.Model

    def __init__(self, device: str) -> None:
        self.device, self.data = device, xf.systems.zonal_jet(FRAMES)

    def train(self) -> str:
        with TemporaryDirectory() as folder:
            # With nothing held out, the networks count in full, however little they have learned.
            self.data.flowcast.fit(
                max_time=TRAINING_SECONDS,
                validation=0,
                device=self.device,
                checkpoint=folder,
                progress=False,
            ).save(folder)
            self.model = xf.load_model(folder)
        log = self.model.log
        updates = log.groupby("stage").step.max().sum()
        grid = " x ".join(map(str, self.data.height.shape[1:]))
        return (
            f"{updates:,} updates in {log.seconds.max():.0f} s on a simulated jet of {grid} "
            "points; the model was saved and opened again"
        )

    def compare(self) -> str:
        if self.device == "cpu":
            return "not checked, since there is no other device to compare with the CPU"
        ours, reference = (
            self._forecast(device, perturbed=True) for device in (self.device, "cpu")
        )
        spread = reference.std("member").mean()
        share = float(np.max(np.abs(ours.values - reference.values)) / spread)
        finding = f"{self.device} differs from the CPU by at most {share:.1g} of the spread"
        if not share <= TOLERANCE:
            raise XflowcastError(f"{finding}, where {TOLERANCE} is allowed")
        return finding

    def measure(self) -> str:
        rates = (
            f"{self._rate(name):,.0f} on {name}" for name in dict.fromkeys([self.device, "cpu"])
        )
        return f"steps of one member in a second: {', '.join(rates)}"

    def _rate(self, device: str) -> float:
        """Forecast from ever more starts, until the device is busy for long enough to time."""
        if not np.isfinite(self._forecast(device)).all():
            raise XflowcastError(f"the forecast on {device} has missing values")
        for starts in (4, 16, 64, 256):
            began = time.perf_counter()
            self._forecast(device, starts)
            if (seconds := time.perf_counter() - began) > TIMING_SECONDS:
                break
        return starts * MEMBERS * STEPS / seconds

    def _forecast(self, device: str, starts: int = 1, perturbed: bool = False) -> xr.DataArray:
        shared = {"model": self.model, "device": device, "members": MEMBERS}
        states, times = self.data, self.data.time[-starts:]
        if perturbed:
            states = states.flowcast.perturb(init_times=times, **shared)
        forecast: xr.Dataset = states.flowcast.forecast(STEPS, init_times=times, **shared)
        return forecast.height.compute()


def _check_scores() -> str:
    """The kernels are compiled for this processor, so they are checked on it."""
    random = np.random.default_rng(0)
    members, truth = random.normal(size=(MEMBERS, 2**14)), random.normal(size=2**14)
    between = np.abs(members[:, None] - members).sum((0, 1)) / (MEMBERS * (MEMBERS - 1))
    expected = np.mean(np.abs(members - truth).mean(0) - between / 2)
    labelled = xr.DataArray(members, dims=("member", "point")), xr.DataArray(truth, dims="point")
    if not np.isclose(found := float(xf.scores.crps(*labelled)), expected, rtol=1e-6):
        raise XflowcastError(f"the CRPS is {found}, but its definition gives {expected}")
    return "the compiled CRPS equals its definition"


def _run(name: str, check: Callable[[], str]) -> bool:
    try:
        _show(name, check())
    except Exception as error:  # whatever a driver raises is the finding
        _show(name, f"FAILED: {type(error).__name__}: {error}")
        return False
    return True


def _versions() -> str:
    required = [line for line in metadata.requires("xflowcast") or () if "extra ==" not in line]
    found = []
    for name in (*(re.split(r"[^\w-]", line)[0] for line in required), *_OPTIONAL):
        try:
            found.append(f"{name}={metadata.version(name)}")
        except metadata.PackageNotFoundError:
            found.append(f"{name}=absent")
    return " ".join(found)


def _show(name: str, text: str) -> None:
    wrap = partial(textwrap.fill, width=100, break_on_hyphens=False, break_long_words=False)
    print(
        wrap(text, initial_indent=name.ljust(_INDENT), subsequent_indent=" " * _INDENT), flush=True
    )
