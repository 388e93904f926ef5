"""A pendulum whose speed is never seen, 20 steps ahead: python -m benchmarks.papers.pendulum"""

from __future__ import annotations

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

LEADS = [1, 5, 20]


def main() -> None:
    run = Experiment(__doc__)
    train, test = xf.systems.pendulum(runs=200), xf.systems.pendulum(runs=100, seed=1)
    steps = run.choose(500, 10_000)
    model = run.fit(train, method="hidden_ode", sample_dims="run", perturber=False, max_steps=steps)
    forecast = xf.forecast(test, max(LEADS), init_times=test["time"][3:-20:6], model=model)
    share = forecast.angle.flowcast.rmse(test.angle, dim="init_time") / abs(test.angle).max("time")
    share = share.isel(lead_time=[lead - 1 for lead in LEADS]).compute()
    heading("RMSE as a share of each run's amplitude, by steps", *LEADS)
    row("mean of 100 runs", *(f"{x:.1%}" for x in share.mean("run").values))
    row("worst run", *(f"{x:.1%}" for x in share.max("run").values))


if __name__ == "__main__":
    main()
