"""The distilled sampler beside the usual one: python -m benchmarks.papers.one_call"""

from __future__ import annotations

from benchmarks.experiment import Experiment, crps_cells, evenly, heading, row
from benchmarks.records import AIR


def main() -> None:
    run = Experiment(__doc__)
    size = {"network": {"width": run.choose(16, 64)}, "max_steps": run.choose(600, 20_000)}
    model = run.fit(AIR.train, distil=True, perturber=False, **size)
    chosen = {
        "members": run.count(4, 50),
        "init_times": evenly(AIR.starts, run.count(28, 55)),
        "model": model,
    }
    heading("Fair CRPS (spread/skill), by steps", *AIR.leads)
    for name, solver in {"usual": None, "one call": "distilled"}.items():
        forecast = AIR.data.flowcast.forecast(max(AIR.leads), solver=solver, **chosen)
        row(name, *crps_cells(AIR.scored(forecast), AIR.truth, AIR.leads))


if __name__ == "__main__":
    main()
