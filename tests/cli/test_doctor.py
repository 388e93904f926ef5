"""The CPU under a second name, "cpu:0", stands in for a device."""

import pytest
from cases import waves

import xflowcast as xf
from xflowcast.accessor import Flowcast
from xflowcast.cli import doctor, main


@pytest.fixture
def check(monkeypatch, capsys):
    def brief_fit(data, max_time, **options):
        return xf.fit(data, network={"width": 4}, max_steps=2, **options)

    monkeypatch.setattr(xf.systems, "zonal_jet", lambda frames: waves().rename(t="height"))
    monkeypatch.setattr(Flowcast.__dict__["fit"], "_function", brief_fit)
    monkeypatch.setattr(doctor, "TIMING_SECONDS", 0)

    def run():
        status = main(["doctor", "--device", "cpu:0"])
        return status, " ".join("".join(capsys.readouterr()).split())

    return run


def test_a_sound_device_passes(check):
    status, said = check()
    assert status == 0
    for part in ("torch=2.", "cpu:0 differs from the CPU by at most", "on cpu:0", "all checks"):
        assert part in said


@pytest.mark.parametrize("error", [0.1, float("nan")])
def test_a_device_that_computes_wrongly_fails(check, monkeypatch, error):
    forecast = doctor._Checkup._forecast

    def wrong(checkup, device, *arguments, **options):
        return forecast(checkup, device, *arguments, **options) + (error if device != "cpu" else 0)

    monkeypatch.setattr(doctor._Checkup, "_forecast", wrong)
    status, said = check()
    assert status == 2
    assert "agreement FAILED" in said
    assert "device='cpu'" in said
