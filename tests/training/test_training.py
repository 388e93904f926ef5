import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from cases import assert_close, autoregression, quick_fit, waves
from torch import nn

import xflowcast as xf
from xflowcast.labels.series import Series
from xflowcast.model.files import fingerprint
from xflowcast.model.model import parts_of
from xflowcast.packing.archive import Archive
from xflowcast.packing.scan import Scan
from xflowcast.training import budget, loop, position
from xflowcast.training.data.examples import Examples
from xflowcast.training.data.windows import Windows


def weights(model):
    return fingerprint(parts_of(model))


def examples_of(data, memory=10**9, validation=0.1, **options):
    layout = parts_of(
        data.flowcast.fit(method="persistence", perturber=False, history=2, **options)
    ).layout
    archive = Archive(Series.of(data), layout, memory)
    return Examples(Windows(archive, validation, needs_history=False), Scan.of(archive), memory)


def test_seed_and_max_steps_fix_the_weights(ds):
    torch.manual_seed(5)
    state = torch.get_rng_state()
    first = weights(quick_fit(ds))
    assert torch.equal(torch.get_rng_state(), state)
    with torch.no_grad():
        assert weights(quick_fit(ds.chunk(time=7, lon=3), max_time="10min")) == first
    assert weights(quick_fit(ds, seed=1)) != first


def test_the_callers_default_dtype_changes_nothing(ds, times, tmp_path):
    def run():
        quick_fit(ds).save(tmp_path)
        model = xf.load_model(tmp_path)
        return (
            ds.flowcast.perturb(0.2, 2, init_times=times, model=model)
            .flowcast.forecast(2, model=model)
            .t.compute()
        )

    expected = run()
    torch.set_default_dtype(torch.float64)
    try:
        assert_close(run(), expected, 1e-12)
    finally:
        torch.set_default_dtype(torch.float32)


def test_log_and_repr_tell_what_happened(model):
    log = model.log
    assert log.groupby("stage", sort=False).step.max().to_dict() == {
        "perturber": 30,
        "first guess": 30,
        "flow matching": 30,
        "CRPS tuning": 30,
    }
    assert np.isfinite(log.training_loss).all()
    assert np.isfinite(log.validation_loss).all()
    for fact in (
        "flow",
        "t (K)",
        "6 h",
        "periodic",
        f'sigma="auto" is {model.sigma:g}',
        "60 frames",
    ):
        assert fact in repr(model)


def test_names_stay_text_in_html(ds):
    html = ds.rename(t="<script>").flowcast.fit(method="persistence", perturber=False)._repr_html_()
    assert "&lt;script&gt; (K)" in html
    assert "<script>" not in html


def test_progress_goes_to_stderr_and_can_be_silenced(ds, capsys):
    quick_fit(ds, progress=True)
    reported = capsys.readouterr().err
    assert reported.count("flow matching") == 1
    assert "\r" not in reported
    quick_fit(ds)
    assert capsys.readouterr() == ("", "")


def test_max_time_bounds_the_whole_call(ds, monkeypatch):
    """Time passes by a second for each update, and by no other means."""
    clock, update = [0.0], loop.Optimiser.update

    def slow(*arguments):
        clock[0] += 1
        return update(*arguments)

    monkeypatch.setattr(loop.Optimiser, "update", slow)
    monkeypatch.setattr(budget, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    model = quick_fit(ds, max_steps=None, max_time="1min")
    assert 50 <= clock[0] <= 60
    assert model.log.stage.nunique() == 4


def test_with_no_budget_training_ends_when_validation_stalls():
    noise = autoregression(30, 4, persistence=0)
    log = quick_fit(
        noise, method="transport", sample_dims="run", perturber=False, max_steps=None
    ).log
    assert log.step.iloc[-1] - log.step[log.validation_loss.idxmin()] > 0
    assert log.step.iloc[-1] > position.LEAST_PATIENCE


@pytest.mark.parametrize(("rise", "updates"), [(0, 100), (0.1, 50)])
def test_a_flat_loss_gets_more_updates_than_a_rising_one(rise, updates, monkeypatch):
    monkeypatch.setattr(position, "LEAST_PATIENCE", 30)
    monkeypatch.setattr(position, "MOST_PATIENCE", 80)
    monkeypatch.setattr(loop.Trainer, "_validate", lambda self, *_: rise * self.position.updates)
    model = quick_fit(autoregression(30, 1), method="persistence", max_steps=None)
    assert model.log.step.iloc[-1] == updates


def test_twenty_frames_are_enough():
    assert quick_fit(waves(20)).log.validation_loss.notna().sum() == 4


def test_validation_is_the_end_and_training_never_sees_it():
    counter = xr.DataArray(np.arange(100.0), {"time": np.arange(100)}, name="n")
    examples = examples_of(
        counter.isel(time=np.random.default_rng(0).permutation(100)), validation=0.2
    )
    scaling = examples.statistics.state

    def targets(part):
        batch = examples.sample(part, len(part.starts), 3)
        return set(
            np.rint(
                batch.future[batch.weights > 0].numpy() * scaling.scale.item()
                + scaling.centre.item()
            )
        )

    assert targets(examples.training) == set(range(1, 80))
    assert targets(examples.validation) == set(range(80, 100))


def test_validation_takes_whole_runs():
    examples = examples_of(autoregression(10, 20), sample_dims="run")
    assert set(examples.validation.starts // 10) == {18, 19}
    assert set(examples.training.starts // 10) == set(range(18))


@pytest.mark.parametrize("memory", [10**9, 2000])
def test_windows_pair_frames_by_timestamp_within_one_run(memory):
    time = np.delete(np.arange(90), [5, 6, 20, 47])
    data = xr.DataArray(
        time + 1000.0 * np.arange(6).reshape(2, 3, 1), {"time": time}, ("a", "b", "time"), name="n"
    )
    examples = examples_of(data.isel(time=slice(None, None, -1)), memory, sample_dims=["a", "b"])
    scaling, seen = examples.statistics.state, set()
    for _, batch in zip(range(200), examples.batches(16, 1, (0,), 0), strict=False):
        before, now, after = (
            torch.cat([batch.start.past, batch.future], 1).flatten(1).T * scaling.scale.item()
            + scaling.centre.item()
        ).round()
        assert (after - now == 1).all()
        assert torch.equal(now - before, batch.start.known[:, 0].double().to(now.dtype))
        seen |= set(now.tolist())
    assert len(seen) > 0.95 * len(examples.training.starts)


def test_streamed_statistics_equal_numpy(ds):
    ds = (ds.astype("f8") + 1e8).where(np.random.default_rng(0).random(ds.t.shape) > 0.1)
    state = examples_of(ds.chunk(time=9), memory=20_000).statistics.state
    assert_close(state.mean[0], ds.t.mean("time").values, 1e-12)
    assert_close(state.deviation[0], ds.t.std("time").values, 1e-7)


def test_streamed_batches_can_be_entered_anywhere(ds):
    examples = examples_of(ds, memory=10_000)
    fresh = [
        batch.future for _, batch in zip(range(9), examples.batches(4, 1, (0,), 0), strict=False)
    ]
    assert torch.equal(next(examples.batches(4, 1, (0,), 7)).future, fresh[7])


def test_loss_is_weighted_by_area_and_masked(ds):
    examples = examples_of(ds.where(ds.lon > 0))
    weights = examples.sample(examples.training, 1, 1).weights[0, 0, 0].numpy()
    assert (weights[:, 0] == 0).all()
    assert_close(
        weights[:, 1] / weights[0, 1], np.cos(np.deg2rad(ds.lat.values)) / np.cos(np.deg2rad(75))
    )


class Exploding(nn.Conv2d):
    def forward(self, fields):
        return super().forward(fields) * (float("nan") if self.training else 1)


def test_nan_loss_is_an_error_and_not_a_model(ds):
    with pytest.raises(xf.TrainingError, match=r"NaN.*no model was made"):
        quick_fit(ds, network=Exploding(4, 4, 1))


def interrupt_at(monkeypatch, count):
    update, calls = loop.Optimiser.update, iter(range(1, 10**6))

    def interrupted(*arguments):
        if next(calls) == count:
            raise KeyboardInterrupt
        return update(*arguments)

    monkeypatch.setattr(loop.Optimiser, "update", interrupted)


def test_ctrl_c_returns_the_best_model_so_far(ds, times, monkeypatch):
    interrupt_at(monkeypatch, 55)
    with pytest.warns(xf.XflowcastWarning, match="interrupted"):
        model = quick_fit(ds, max_steps=1000, perturber=False)
    assert model.log.step.tolist() == [25, 50]
    card = ds.flowcast.forecast(1, members=8, init_times=times, model=model).flowcast.score(
        ds, baselines="persistence"
    )
    assert card.t.sel(metric="rmse", source="forecast") < 0.9 * card.t.sel(
        metric="rmse", source="persistence"
    )


FIT = """
import sys, torch
from cases import quick_fit, waves
torch.set_num_threads({threads})
quick_fit(waves(), max_steps=60, perturber=False, checkpoint=sys.argv[1]).save(sys.argv[2])
"""


def test_checkpoint_survives_kill_and_ends_at_the_same_weights(ds, tmp_path):
    command = [
        sys.executable,
        "-c",
        FIT.format(threads=torch.get_num_threads()),
        tmp_path / "progress",
        tmp_path / "model",
    ]
    with subprocess.Popen(command, cwd=Path(__file__).parents[1]) as process:
        while (
            not (tmp_path / "progress/checkpoint.safetensors").exists() and process.poll() is None
        ):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "model").exists()

    updates, update = [], loop.Optimiser.update
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            loop.Optimiser, "update", lambda *arguments: updates.append(1) or update(*arguments)
        )
        resumed = quick_fit(ds, max_steps=60, perturber=False, checkpoint=tmp_path / "progress")
    assert 0 < len(updates) <= 180 - 25
    assert weights(resumed) == weights(quick_fit(ds, max_steps=60, perturber=False))


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"max_steps": 4}, {"validation": 0.3}, {"history": 1}]
)
def test_checkpoint_of_another_fit_is_refused(ds, tmp_path, change):
    quick_fit(ds, perturber=False, checkpoint=tmp_path)
    with pytest.raises(xf.ModelFileError, match="other data or arguments"):
        quick_fit(ds, perturber=False, checkpoint=tmp_path, **change)


def test_checkpoint_of_other_data_is_refused_but_not_for_rounding(ds, tmp_path):
    quick_fit(ds, perturber=False, checkpoint=tmp_path)
    with xf.set_options(memory="100kB"):
        rounded = ds.copy(data={"t": ds.t.values.astype("f8") + 1e-11})
        assert len(quick_fit(rounded, perturber=False, checkpoint=tmp_path).log) == 3
    with pytest.raises(xf.ModelFileError, match="other data or arguments"):
        quick_fit(waves(seed=1), perturber=False, checkpoint=tmp_path)


def test_fine_tuning_adapts_a_copy(model, ds):
    westward = ds.assign(t=ds.t.copy(data=ds.t.values[::-1]))
    before = weights(model)
    tuned = quick_fit(westward, start_from=model, max_steps=40)
    assert weights(model) == before
    errors = [
        westward.flowcast.forecast(1, members=4, init_times=ds.time[1:], model=m)
        .flowcast.rmse(westward)
        .t
        for m in (model, tuned)
    ]
    assert errors[1] < 0.9 * errors[0]


TEAM = """
import os, sys
from cases import quick_fit, waves
quick_fit(waves(), max_steps=4).save(sys.argv[1] + os.environ["RANK"])
"""


def test_two_processes_under_torchrun_train_one_model(ds, tmp_path):
    (tmp_path / "fit.py").write_text(TEAM)
    launch = [
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "GLOO_SOCKET_IFNAME": loopback,
    }
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *launch,
        tmp_path / "fit.py",
        tmp_path / "rank",
    ]
    subprocess.run(command, env=environment, check=True, timeout=120)
    first, second = (weights(xf.load_model(tmp_path / f"rank{rank}")) for rank in range(2))
    assert first == second
    assert first != weights(quick_fit(ds, max_steps=4))
