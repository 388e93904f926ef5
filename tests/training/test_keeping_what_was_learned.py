"""No way of fitting, resuming or fine-tuning may lose the linear forecast."""

import numpy as np
import pytest
import xarray as xr
from cases import quick_fit

import xflowcast as xf
from xflowcast.methods.linear.method import LinearForecast

BRIEF = {"max_steps": 10, "perturber": False}
BEST = 0.25 / np.sqrt(np.pi)


@pytest.fixture(scope="module")
def relay():
    """Sites pass a signal along, so that only the regression on EOFs can forecast them."""
    values = 0.25 * np.random.default_rng(0).normal(size=(1000, 24))
    for n in range(1, len(values)):
        values[n] += 0.97 * np.roll(values[n - 1], 5)
    return xr.DataArray(values, {"time": np.arange(1000)}, ("time", "site"), "v")


def crps(model, data):
    made = xf.forecast(data, 1, members=8, init_times=data.time[900:-1], model=model)
    return made.flowcast.crps(data).values.item()


def test_with_nothing_held_out(relay):
    model = quick_fit(relay[:800], validation=0, **BRIEF)
    assert crps(model, relay) < 1.15 * BEST
    assert model.verdict.empty


@pytest.mark.parametrize("method", ["flow", "linear"])
def test_after_fine_tuning_on_a_few_frames(relay, method):
    model = quick_fit(relay[:800], method=method, **BRIEF)
    tuned = quick_fit(relay[800:860], start_from=model, max_steps=10)
    assert crps(tuned, relay) < 1.05 * crps(model, relay) < 1.2 * BEST


def test_on_resuming_with_less_memory(relay, tmp_path):
    quick_fit(relay[:800], checkpoint=tmp_path, **BRIEF)
    with xf.set_options(memory="200kB"):
        resumed = quick_fit(relay[:800], checkpoint=tmp_path, **BRIEF)
    assert crps(resumed, relay) < 1.15 * BEST


@pytest.mark.parametrize("dim", ["site", "time"])
def test_a_checkpoint_refuses_the_same_values_in_reverse(relay, dim, tmp_path):
    data = relay[:100]
    quick_fit(data, checkpoint=tmp_path, **BRIEF)
    with pytest.raises(xf.ModelFileError, match="other data or arguments"):
        quick_fit(
            data.copy(data=np.flip(data.values, data.get_axis_num(dim))),
            checkpoint=tmp_path,
            **BRIEF,
        )


def test_ctrl_c_in_the_last_refit_leaves_the_model_that_was_judged(relay, monkeypatch):
    def second_interrupted(linear, training, fit=LinearForecast.fit):
        calls.append(len(training))
        errors = fit(linear, training)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return errors

    calls = []
    monkeypatch.setattr(LinearForecast, "fit", second_interrupted)
    model = quick_fit(relay[:800], method="linear", **BRIEF)
    assert calls[0] < calls[1] == 799
    assert crps(model, relay) < 1.15 * BEST
