"""The flows between states and to noise: their solvers, their training and what they learn."""

import numpy as np
import pytest
import torch
import xarray as xr
from cases import autoregression, quick_fit

import xflowcast as xf
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.transport import Transport


def fit(method, **options):
    data = autoregression(20, 300, persistence=0)
    return quick_fit(data, method=method, sample_dims="run", **options)


def test_crowded_steps_end_at_powers_of_even_fractions():
    path = Solver("euler", 4, crowding=2).path(lambda _, x: x**0, torch.zeros(1))
    assert path.ravel().tolist() == [0, 1 / 16, 4 / 16, 9 / 16, 1]


@pytest.mark.parametrize(("crowding", "median"), [(None, 1 / 4), (1, 1 / 2), (3, 1 / 8)])
def test_transport_learns_and_is_solved_at_crowded_flow_times(crowding, median, monkeypatch):
    times, real = [], Transport._velocity

    def watched(*arguments):
        return lambda flow_time, x: times.append(flow_time) or real(*arguments)(flow_time, x)

    monkeypatch.setattr(Transport, "_velocity", watched)
    model = fit("transport", perturber=False, crowding=crowding)
    assert times[0].median().item() == pytest.approx(median, abs=0.01)
    xf.forecast(autoregression(1, 1), 1, solver_steps=2, model=model).compute()
    assert times[-1].item() == median


@pytest.mark.parametrize(("rate", "fewest", "most"), [(0.1, 8, 8), (3.0, 32, 128)])
def test_transport_takes_as_many_steps_as_its_paths_need(rate, fewest, most, monkeypatch, tmp_path):
    calls = []

    def growth(flow_time, x):
        calls.append(flow_time)
        return rate * x

    with monkeypatch.context() as patch:
        patch.setattr(Transport, "_loss", lambda self, _: sum(map(torch.sum, self.parameters())))
        patch.setattr(Transport, "_velocity", lambda *_: growth)
        fit("transport", perturber=False).save(tmp_path)
        calls.clear()
        starts = xr.Dataset({"x": (("run", "time"), [[1.0], [2.0]])}, {"time": [0]})
        ends = xf.forecast(starts, 1, model=xf.load_model(tmp_path)).x.values.ravel()
    assert fewest <= len(calls) <= most
    assert ends[1] - ends[0] == pytest.approx(np.exp(rate), rel=0.01)


def test_perturbed_points_stay_on_a_ring():
    """White noise leads off it for 2 / pi of its length."""
    random = np.random.default_rng(0)
    angle, radius = random.uniform(0, 2 * np.pi, 4000), random.normal(1, 0.02, 4000)
    ring = xr.DataArray(
        (radius * [np.cos(angle), np.sin(angle)]).T, {"time": range(4000)}, ("time", "axis"), "z"
    )
    model = ring[200:].flowcast.fit(
        method="persistence", max_steps=600, batch_size=512, progress=False
    )
    moved = ring.flowcast.perturb(0.2, 8, init_times=range(200), model=model).compute()
    size, now, before = ((x**2).sum("axis") ** 0.5 for x in (moved - ring[:200], moved, ring[:200]))
    assert size.mean() > 0.05
    assert abs(now - before).mean() / size.mean() < 0.35
