"""Choosing and seeding a device, with torch's view of the hardware replaced."""

import pytest
import torch

import xflowcast as xf
from xflowcast.hardware import devices
from xflowcast.methods.parts import warp


@pytest.fixture
def cards(monkeypatch):
    """Two CUDA cards that work, and nothing else."""
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_try_out", lambda device: None)


def test_a_card_is_the_default_and_each_process_takes_its_own(cards, monkeypatch):
    assert devices.choose_device(None) == torch.device("cuda")
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert devices.choose_device(None) == torch.device("cuda:1")
    with pytest.raises(xf.InputError, match="finds 2"):
        devices.choose_device("cuda:2")


def test_a_card_under_an_old_driver_is_not_chosen(cards, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert devices.choose_device(None).type == "cpu"
    with pytest.raises(xf.InputError, match="none that it can start"):
        devices.choose_device("cuda")


def test_a_card_that_cannot_compute_is_passed_over_with_the_reason(cards, monkeypatch):
    def try_out(device):
        if device.type == "cuda":
            raise RuntimeError("CUDA error: no kernel image is available\nmore")

    monkeypatch.setattr(devices, "_try_out", try_out)
    with pytest.warns(xf.XflowcastWarning, match="no kernel image.*device='cpu'"):
        assert devices.choose_device(None).type == "cpu"
    assert devices.choose_device("cpu").type == "cpu"
    with pytest.raises(xf.InputError, match="no kernel image"):
        devices.choose_device("cuda")


def test_the_card_in_use_is_the_one_that_is_seeded(monkeypatch):
    current, seeded = [0], []

    def switch(index):
        before, current[0] = current[0], index
        return before

    monkeypatch.setattr(torch.cuda, "_exchange_device", switch)
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", switch)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: seeded.append((*current, seed)))
    with torch.random.fork_rng([]):
        devices.reseed(torch.device("cuda:1"), 7)
    assert (seeded, current) == ([(1, 7)], [0])


def test_a_device_without_grid_sample_advects_on_the_cpu(monkeypatch):
    """The meta device stands in for MPS. It has no values, so the way down is given some."""
    sampled, sample = [], torch.nn.functional.grid_sample

    def watched(fields, places, *arguments, **options):
        sampled.append((fields.device.type, places.device.type))
        return sample(fields, places, *arguments, **options)

    monkeypatch.setattr(warp, "LACK_GRID_SAMPLE", {"meta"})
    monkeypatch.setattr(torch.Tensor, "cpu", lambda values: torch.zeros(values.shape))
    monkeypatch.setattr(torch.nn.functional, "grid_sample", watched)
    fields = torch.zeros(1, 2, 8, 8, device="meta")
    assert warp.carry(fields, fields, periodic=True).is_meta
    assert sampled == [("cpu", "cpu")]
