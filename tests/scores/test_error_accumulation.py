import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble

import xflowcast as xf


def gaussian(like, mean, deviation):
    flat = 0 * like.isel(member=0, drop=True)
    return xr.concat(
        [flat + mean, flat + deviation], xr.DataArray(["mean", "std"], dims="moment", name="moment")
    )


def closed_form(mean, deviation):
    return (deviation**2 + mean**2 - 1) / 2 - np.log(deviation)


def draws(members, seed=0):
    return ensemble(members, 40, 2, 15, 30, seed=seed)[0]


def test_two_gaussians_in_different_units():
    like = ensemble()[0]
    reference = gaussian(like, -273.15, 1).assign_attrs(units="degC")
    result = gaussian(like, 0.5, 2).assign_attrs(units="K").flowcast.error_accumulation(reference)
    assert_close(result, closed_form(0.5, 2))
    assert result.units == "1"


@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (0.5, 0.6)])
def test_debiasing_ten_members(mean, deviation):
    forecast = mean + deviation * draws(10)
    for reference in (gaussian(forecast, 0, 1), draws(12, seed=1)):
        np.testing.assert_allclose(
            forecast.flowcast.error_accumulation(reference), closed_form(mean, deviation), atol=0.02
        )
        assert (
            forecast.flowcast.error_accumulation(reference, debias=False)
            > closed_form(mean, deviation) + 0.06
        ).all()


def test_the_histogram_estimator_has_its_stated_bias():
    forecast = draws(100)
    assert_close(
        forecast.flowcast.error_accumulation(gaussian(forecast, 0, 1), estimator="histogram"),
        9 / 200,
        0.05,
    )
    assert (forecast.flowcast.error_accumulation(forecast, estimator="histogram") == 0).all()


def test_zero_spread():
    forecast = ensemble()[0]
    certain, reference = 0 * forecast + 0.1, gaussian(forecast, 0, 1)
    assert np.isposinf(certain.flowcast.error_accumulation(reference)).all()
    assert np.isposinf(forecast.flowcast.error_accumulation(certain)).all()
    assert (certain.flowcast.error_accumulation(certain) == 0).all()
    assert_close(certain.flowcast.error_accumulation(reference, estimator="histogram"), np.log(10))


def test_past_the_references_last_lead():
    like = ensemble()[0]
    forecast = gaussian(like, 0, 1)
    reference = gaussian(like, xr.DataArray([0, 1, 9], {"lead_time": like.lead_time}), 1)
    with pytest.raises(xf.InputError, match="beyond='hold'"):
        forecast.flowcast.error_accumulation(reference.isel(lead_time=[0, 1]))
    assert_close(
        forecast.flowcast.error_accumulation(reference.isel(lead_time=[1, 0]), beyond="hold"),
        np.array([0, 0.5, 0.5]),
    )
    for gap in ({"lead_time": [0, 2]}, {"init_time": [0, 1]}):
        with pytest.raises(xf.InputError, match="missing from the reference"):
            forecast.flowcast.error_accumulation(reference.isel(gap), beyond="hold")


def test_a_reference_needs_a_distribution():
    forecast, truth = ensemble()
    for reference in (truth, forecast.isel(member=[0, 1, 2])):
        with pytest.raises(xf.InputError, match="at least 4 members"):
            forecast.flowcast.error_accumulation(reference)
