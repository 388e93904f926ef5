"""A flow trained by the flow_matching package, wrapped: python -m benchmarks.skill.outside_flow

It needs `pip install flow_matching`, which is no dependency because its licence is non-commercial.
The data is simulated: Lorenz 63, with noise on what is seen.
"""

from __future__ import annotations

from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor, nn

import xflowcast as xf
from benchmarks.experiment import DataAbsent, Experiment, crps_cells, heading, row

TRAINING, STEPS, LEADS, SCALE = 4000, 16, (1, 4, 16), 8.0


class Velocity(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2 * size + 1, 64),
            nn.SiLU(),
            nn.Linear(64, 64),
            nn.SiLU(),
            nn.Linear(64, size),
        )

    def forward(self, x: Tensor, t: Tensor, frames: Tensor) -> Tensor:
        if not t.any():
            SOURCES.append(x.clone())
        return self.layers(torch.cat([x, t.expand(len(x))[:, None], frames], 1))


SOURCES: list[Tensor] = []  # the noise that each solution began from


def train(frames: Tensor, updates: int) -> Velocity:
    from flow_matching.path import CondOTProbPath

    torch.manual_seed(0)
    velocity, path = Velocity(frames.shape[1]), CondOTProbPath()
    optimiser = torch.optim.Adam(velocity.parameters(), 3e-3)
    for _ in range(updates):
        rows = torch.randint(len(frames) - 1, (256,))
        drawn = path.sample(torch.randn_like(frames[rows]), frames[rows + 1], torch.rand(256))
        optimiser.zero_grad()
        (velocity(drawn.x_t, drawn.t, frames[rows]) - drawn.dx_t).square().mean().backward()
        optimiser.step()
    return velocity


def main() -> None:
    run = Experiment(__doc__)
    if find_spec("flow_matching") is None:
        raise DataAbsent("Install the flow_matching package.")
    from flow_matching.solver import ODESolver

    data = xf.systems.lorenz63(5 * (TRAINING + 1000)).thin(time=5)
    data = data + np.random.default_rng(0).normal(0, 0.3, data.sizes["time"])
    frames = torch.tensor(data.to_dataarray().values.T / SCALE).float()
    velocity = train(frames[:TRAINING], run.count(3000, 3000))
    wrapped = xf.Model.from_module(velocity, like=data, kind="flow", scale=SCALE)

    options = {"solver": "midpoint", "solver_steps": STEPS, "members": 100}
    ours = data.flowcast.forecast(1, model=wrapped, init_times="latest", **options).compute()
    theirs = ODESolver(velocity).sample(
        SOURCES[-1], 1 / STEPS, "midpoint", frames=frames[-1:].expand(100, -1)
    )
    apart = np.abs(
        ours.to_dataarray().values.reshape(len(data), -1).T - SCALE * theirs.numpy()
    ).max()
    print(f"From the same noise, members differ from flow_matching's by at most {apart:.1e}.")

    past, starts = data.isel(time=slice(TRAINING)), data["time"].values[TRAINING:-STEPS:3]
    models = {
        "Wrapped": wrapped,
        "Wrapped, then fitted": run.fit(past, start_from=wrapped, perturber=False),
        "Linear": run.fit(past, method="linear", history=1, perturber=False),
    }
    heading("CRPS of x (spread/skill), by lead", *LEADS)
    for name, model in models.items():
        made = data.flowcast.forecast(max(LEADS), model=model, members=20, init_times=starts)
        row(name, *crps_cells(made["x"], data["x"], LEADS))


if __name__ == "__main__":
    main()
