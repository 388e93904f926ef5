"""Other verification packages take a forecast, and agree with ours."""

import climpred
import pytest
import xskillscore
from cases import assert_close, verifying
from cf_xarray.accessor import CFAccessor


@pytest.fixture
def forecast(model, ds):
    return ds.flowcast.forecast(3, members=4, init_times=ds.time[2:12], model=model).compute()


def test_xskillscore_takes_it_as_it_is(forecast, ds):
    theirs = xskillscore.crps_ensemble(verifying(forecast, ds), forecast, dim="init_time")
    assert_close(theirs.t, forecast.flowcast.crps(ds, fair=False, dim="init_time").t, 1e-3)


def test_climpred_takes_it_after_one_call(forecast, ds, monkeypatch):
    # climpred would download the table of CF names, only to add descriptions.
    monkeypatch.setattr(
        CFAccessor, "add_canonical_attributes", lambda cf, **_: cf._obj.assign_attrs(history="")
    )
    hindcast = climpred.HindcastEnsemble(forecast.flowcast.export("climpred")).add_observations(ds)
    theirs = hindcast.verify(metric="rmse", comparison="e2o", dim="init", alignment="same_inits")
    ours = forecast.flowcast.rmse(ds, dim="init_time").t
    assert_close(theirs.t.transpose("lead", "lat", "lon").values, ours.values, 1e-3)
