"""Peak memory for ten times the work, and the speed of streaming: python -m benchmarks.speed.memory

Each measurement is a process of its own. The data is noise, in about 2 GB of temporary files.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment
from benchmarks.speed.forecast import random_globe, untrained
from benchmarks.timing import in_new_process, peak_megabytes

FRAMES, STARTS, UPDATES = 4000, 4, 125


def training(path: str, memory: str, updates: str) -> float:
    """Return updates a second in the main stage."""
    with xf.set_options(memory=memory):
        options = {"network": {"width": 24}, "perturber": False, "progress": False}
        log = (
            xr.open_zarr(path)
            .flowcast.fit(method="transport", max_steps=int(updates), **options)
            .log
        )
    return float((log.step.iloc[-1] - log.step[0]) / (log.seconds.iloc[-1] - log.seconds[0]))


def scoring(path: str, starts: str) -> float:
    data = xr.open_zarr(path)
    model = untrained(data, 4)
    ensemble = data.flowcast.perturb(
        0.2, 50, init_times=data.time[2::4][: int(starts)], model=model
    )
    return float(
        ensemble.flowcast.forecast(12, model=model).flowcast.score(data, progress=False).z.max()
    )


def compare(title: str, small: dict[str, float], large: dict[str, float]) -> None:
    growth = large["peak"] / small["peak"] - 1
    print(f"{title}: peak {small['peak']:.0f} MB, then {large['peak']:.0f} MB ({growth:+.0%})")


def main() -> None:
    run = Experiment(__doc__)
    frames, rows = (20, 4) if run.is_trial else (FRAMES, 32)
    starts, updates = run.count(STARTS, STARTS, 1), run.count(UPDATES, UPDATES, 26)
    with TemporaryDirectory() as folder:
        small, large = (Path(folder) / name for name in ("small", "large"))
        for path, count in ((small, frames), (large, 10 * frames)):
            random_globe(count, 6, rows).to_zarr(path, zarr_format=2)
        streamed = [in_new_process("training", path, "256MB", updates) for path in (small, large)]
        compare(f"fit on {frames:,} frames, then ten times as many", *streamed)
        resident = in_new_process("training", small, "2GB", updates)["result"]
        print(
            f"streaming: {streamed[1]['result'] / resident:.0%} of {resident:.1f} updates a "
            "second in memory"
        )
        scored = [in_new_process("scoring", small, count) for count in (starts, 10 * starts)]
        compare(f"perturb, forecast and score {starts} starts, then ten times as many", *scored)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["training"], ["scoring"]):
        main()
    else:
        result = {"training": training, "scoring": scoring}[sys.argv[1]](*sys.argv[2:])
        print(json.dumps({"result": result, "peak": peak_megabytes()}))
