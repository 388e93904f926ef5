"""A user's settings of torch neither reach a result nor are changed by a call."""

import runpy
import sys

import dask
import pytest
import torch
import xarray as xr
from cases import quick_fit

import xflowcast as xf
from xflowcast.hardware.settings import FULL_PRECISION


def allows_tf32():
    return torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32


@pytest.fixture
def fast_products():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_forecasts_forbid_tf32_and_give_it_back(ds, times, fast_products):
    seen = set()

    class Watching(torch.nn.Conv2d):
        def forward(self, fields):
            seen.add(allows_tf32())
            return super().forward(fields)

    model = quick_fit(ds, method="regression", network=Watching(2, 2, 1), perturber=False)
    seen.clear()
    ds.flowcast.forecast(2, init_times=times, model=model).compute()
    assert (seen, allows_tf32()) == ({(False, False)}, (True, True))


def test_tf32_returns_only_when_the_last_task_ends(fast_products):
    with FULL_PRECISION:
        with FULL_PRECISION:
            pass
        assert allows_tf32() == (False, False)
    assert allows_tf32() == (True, True)


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="came with torch 2.9")
def test_precision_that_was_set_for_one_operation_is_kept():
    cudnn = torch.backends.cudnn
    cudnn.conv.fp32_precision = "ieee"
    try:
        with FULL_PRECISION:
            assert allows_tf32() == (False, False)
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")
    finally:
        cudnn.allow_tf32 = True


def test_a_default_device_changes_nothing(ds, times, tmp_path):
    def every_call():
        quick_fit(ds, device="cpu").save(tmp_path)
        model = xf.load_model(tmp_path)
        states = ds.where(ds.t < 287).flowcast.perturb(0.01, 2, init_times=times, model=model)
        halving = xf.Model.from_function(lambda state: state / 2, like=ds)
        return [
            states.flowcast.forecast(2).compute(),
            states.flowcast.forecast(1, model=halving).compute(),
            ds.flowcast.perturb(0.01, 2, method="bred", init_times=times, model=model).compute(),
        ]

    with dask.config.set(scheduler="synchronous"):  # the default belongs to one thread
        expected = every_call()
        with torch.device("meta"):
            for made, usual in zip(every_call(), expected, strict=True):
                xr.testing.assert_equal(made, usual)


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_constants_are_on_the_cpu_whatever_the_default_was_on_import(model):
    def tensors(names):
        return [value for value in names.values() if isinstance(value, torch.Tensor)]

    ours = [name for name in sys.modules if name.startswith("xflowcast.")]
    for name in (name for name in ours if tensors(vars(sys.modules[name]))):
        with torch.device("meta"):
            assert all(value.is_cpu for value in tensors(runpy.run_module(name))), name
