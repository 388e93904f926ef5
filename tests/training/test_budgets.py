"""How a fit keeps to its time, its memory and its device."""

import numpy as np
import pytest
import torch
from cases import quick_fit, waves
from second_device import second_device

import xflowcast as xf
from xflowcast.model.model import parts_of
from xflowcast.packing.archive import Archive
from xflowcast.training import initialisation, loop, pace, reading


@pytest.fixture
def frames_read(monkeypatch):
    seen, read = set(), Archive.read

    def counted(archive, role, frames):
        seen.update(frames.tolist())
        return read(archive, role, frames)

    monkeypatch.setattr(Archive, "read", counted)
    return seen


def test_too_short_a_budget_is_refused_before_reading(ds, monkeypatch, frames_read):
    monkeypatch.setattr(pace, "_measured_speed", lambda device: 1e5)
    with pytest.raises(xf.InputError, match=r"needs about \d+ s.*Pass max_time=\d+"):
        ds.flowcast.fit(max_time=60)
    assert not frames_read


def test_statistics_come_from_a_sample_of_a_record_too_long_to_read(monkeypatch, frames_read):
    data = waves(4000)
    data["t"] += np.linspace(0, 4, 4000, dtype="f4")[:, None, None]
    monkeypatch.setattr(reading, "ALWAYS_SCANNED", 400 * 48)
    monkeypatch.setattr(reading, "SCAN_SHARE", 1e-9)
    monkeypatch.setattr(initialisation, "CHANGE_VALUES", 100 * 48)
    with xf.set_options(memory="100kB"):
        model = quick_fit(data, method="persistence", perturber=False)
    assert len(frames_read) < 4000 / 2
    state = parts_of(model).statistics.state
    np.testing.assert_allclose(state.mean[0], data.t.mean("time"), atol=0.5)
    np.testing.assert_allclose(state.deviation[0], data.t.std("time"), rtol=0.1)


def fit_with_room_for(most, data, monkeypatch, error=torch.OutOfMemoryError):
    sizes, forward = [], loop.Objective.forward

    def limited(objective, batch):
        sizes.append(len(batch.start))
        if sizes[-1] > most:
            raise error
        return forward(objective, batch)

    monkeypatch.setattr(loop.Objective, "forward", limited)
    return quick_fit(data, method="regression", perturber=False, batch_size=16), sizes


def cpu_error():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**62, dtype=torch.uint8)
    return raised.value


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError, lambda: RuntimeError("MPS backend out of memory"), cpu_error]
)
def test_running_out_of_memory_halves_the_batch_and_goes_on(ds, monkeypatch, error):
    model, sizes = fit_with_room_for(5, ds, monkeypatch, error())
    assert sizes == [16, 8, 4, 4, 4]
    assert model.log.step.tolist() == [3]


def test_no_room_for_one_example_is_an_error(ds, monkeypatch):
    with pytest.raises(xf.TrainingError, match=r"batch of 1.*fewer variables"):
        fit_with_room_for(0, ds, monkeypatch)


@pytest.mark.parametrize("method", ["flow", "regression"])
def test_an_update_waits_for_the_device_once_and_uploads_once(method, monkeypatch):
    counts, update = [], loop.Optimiser.update

    def counted(optimiser, objective, number, *rest):
        counts.append((number, traffic.reads.total(), traffic.uploads.total()))
        return update(optimiser, objective, number, *rest)

    monkeypatch.setattr(loop.Optimiser, "update", counted)
    with second_device() as traffic:
        quick_fit(waves(24), method=method, network={"width": 2, "depth": 1})
    within_stages = [step for step in np.diff(counts, axis=0).tolist() if step[0] == 1]
    assert within_stages
    assert all(step == [1, 1, 1] for step in within_stages), within_stages
