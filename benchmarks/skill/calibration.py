"""`calibrate`, out of sample: on simulated ensembles whose best score is known, or on real ones.

python -m benchmarks.skill.calibration simulated|innsbruck|subx
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row

PLACES = 60
SAMPLES = {"20 years, one start each": (20, "YS"), "4 years, weekly": (208, "7D")}
SAMPLES["20 years, every 5 days"] = (1460, "5D")


def simulate(kind: str, starts: int, every: str, members: int) -> list[xr.DataArray]:
    """Return a faulty ensemble, one drawn from the truth's own distribution, and the truth."""
    random = np.random.default_rng(0)
    times = xr.date_range("1990-01-01", periods=starts, freq=every)
    season = np.cos(2 * np.pi * times.dayofyear.values / 365.25)[:, None, None]
    signal = random.normal(size=(starts, PLACES, 1)) * (kind != "pure noise")
    noise = random.normal(size=(starts, PLACES, members + 1))
    if kind == "uneven spread":
        noise *= np.exp(0.4 * season + 0.3 * random.normal(size=signal.shape))
    ideal = signal + noise
    faulty = {
        "already calibrated": ideal,
        "pure noise": 2 + 0.5 * noise,
        "biased, too narrow": 1 + 1.3 * signal + 0.4 * noise,
        "seasonal bias": ideal + season,
        "uneven spread": signal + 0.5 * noise,
        "rain": 0.7 + signal + 0.4 * noise,
    }[kind]
    if kind == "rain":
        faulty, ideal = (x.clip(min=0) ** 1.7 for x in (faulty, ideal))
    dims = ("time", "station", "member")
    faulty, ideal = (xr.DataArray(x, {"time": times}, dims) for x in (faulty, ideal))
    return [faulty[..., 1:], ideal[..., 1:], ideal[..., 0]]


def simulated(run: Experiment) -> None:
    kinds = ["already calibrated", "pure noise", "biased, too narrow", "seasonal bias"]
    samples = dict(list(SAMPLES.items())[: 1 if run.is_trial else None])
    for members in (4,) if run.is_trial else (4, 20):
        title = f"{members} simulated members: CRPS over an ideal ensemble's, raw -> calibrated"
        heading(f"{title} (spread/skill)", *samples)
        for kind in (*kinds, "uneven spread", "rain"):
            cells = []
            for starts, every in samples.values():
                raw, ideal, truth = simulate(kind, starts, every, members)
                mended = xf.calibrate(raw, truth)
                before, after, best = (float(x.flowcast.crps(truth)) for x in (raw, mended, ideal))
                ratio = float(mended.flowcast.spread_skill(truth))
                cells.append(f"{before / best:.2f} -> {after / best:.3f} ({ratio:.2f})")
            row(kind, *cells)


def innsbruck(run: Experiment) -> None:
    data = xr.open_dataset(public_file("ensembles/gefs_innsbruck_rain.nc"))
    data = data.thin(time=run.count(1, 1, 10))
    raw, gauge = data["forecast"], data["obs"]
    heading("Innsbruck rain", "fair CRPS", "plain CRPS", "spread/skill", "least", "rank histogram")
    for name, made in {"raw": raw, "calibrated": xf.calibrate(raw, gauge)}.items():
        ranks = " ".join(f"{share:.3f}" for share in made.flowcast.rank_histogram(gauge).values)
        crps = [made.flowcast.crps(gauge, fair=fair) for fair in (True, False)]
        row(name, *crps, made.flowcast.spread_skill(gauge), made.min(), ranks)


def subx(run: Experiment) -> None:
    raw = xr.open_dataset(public_file("ensembles/GMAO-GEOS-V2p1.RMM1.nc"))["RMM1"]
    raw = raw.thin(S=run.count(1, 1, 10))
    truth = xr.open_dataset(public_file("ensembles/RMM1.observed.interannual.1974-06.2017-07.nc"))
    both = {"raw": raw, "calibrated": xf.calibrate(raw, truth["rmm1"], period="day")}
    days = [0, 4, 9, 19, 29, 44]
    heading("SubX RMM1, by day", *(day + 1 for day in days), "least of all 45", "greatest")
    crps = {}
    for name, made in both.items():
        crps[name] = made.flowcast.crps(truth["rmm1"], period="day")
        ratio = made.flowcast.spread_skill(truth["rmm1"], period="day")
        for score, values in {"fair CRPS": crps[name], "spread/skill": ratio}.items():
            row(f"{score}, {name}", *values[days], values.min(), values.max())
    change = crps["calibrated"] / crps["raw"]
    row("CRPS, calibrated over raw", *change[days], change.min(), change.max())


if __name__ == "__main__":
    CASES = {case.__name__: case for case in (simulated, innsbruck, subx)}
    experiment = Experiment(__doc__, CASES)
    CASES[experiment.arguments.case](experiment)
