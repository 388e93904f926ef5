"""Recognise the start, lead and member of anyone's forecast, and find when it is valid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.errors import InputError, warn
from xflowcast.labels import calendars
from xflowcast.labels.axes import candidates, find_dimension, find_time
from xflowcast.labels.calendars import DAY, Unit, holds_dates
from xflowcast.labels.cell_methods import POINT, methods_over_time
from xflowcast.labels.habits.bookkeeping import bounds_of
from xflowcast.labels.habits.periods import true_times
from xflowcast.labels.matching import summarise
from xflowcast.labels.names import INIT_TIME, LEAD_TIME, MEMBER, MOMENT, VALID_TIME

ROLES = (INIT_TIME, LEAD_TIME, MEMBER, VALID_TIME)
_IRI = {INIT_TIME: "S", LEAD_TIME: "L", MEMBER: "M"}
_MONTHLY_GRIB = {"fcmean", "fcmax", "fcmin", "fcstdev", "hcmean"}
_LEAD_UNITS: dict[tuple[str, ...], tuple[float, Unit]] = {
    ("s", "sec", "second"): (1, "seconds"),
    ("min", "minute"): (60, "seconds"),
    ("h", "hr", "hour"): (3600, "seconds"),
    ("d", "day"): (DAY, "seconds"),
    ("pentad",): (5 * DAY, "seconds"),
    ("week",): (7 * DAY, "seconds"),
    ("dekad",): (1, "dekads"),
    ("half-month",): (1, "half-months"),
    ("month",): (1, "months"),
    ("season",): (3, "months"),
    ("yr", "year"): (1, "years"),
}


@dataclass(frozen=True)
class Naming:
    """What a Dataset calls each role, if it has it. `member` and `moment` are dimensions."""

    init_time: str | None
    lead_time: str | None
    member: str | None
    valid_time: str | None
    moment: str | None

    @classmethod
    def of(cls, data: xr.Dataset, names: Mapping[str, str]) -> Naming:
        """Use the names given where the data has them, and recognise the rest."""
        present = [str(name) for name in (*data.dims, *data.coords)]
        given = {role: name for role, name in names.items() if name in present}
        coords = {str(name): variable for name, variable in data.coords.variables.items()}
        dated = [name for name, variable in coords.items() if holds_dates(variable)]
        spans = [name for name, variable in coords.items() if dated and variable.dtype.kind == "m"]

        def find(role: str, *others: str) -> str | None:
            known = (role, *candidates(data, role), _IRI[role], *others)
            free = [name for name in known if name in present and name not in given.values()]
            return given.get(role) or min(free, key=lambda n: n not in data.dims, default=None)

        init, lead = find(INIT_TIME), find(LEAD_TIME, *spans)
        member = find(MEMBER, "sample") if lead == "time" else find(MEMBER)  # as in GenCast
        # Dates that vary with the lead can only be valid times.
        moving = [name for name in dated if lead and set(data[lead].dims) & set(coords[name].dims)]
        stated = [name for name in (VALID_TIME, *moving) if name in coords and name != init]
        init, valid = _place_time(
            data, init, lead, given.get(VALID_TIME) or next(iter(stated), None)
        )
        per_member = any(member in data[name].dims for name in (init, lead) if name)
        if per_member and valid in coords and member not in coords[valid].dims:
            init = lead = None  # a lagged ensemble, whose members share only their valid times
        moment = MOMENT if MOMENT in data.dims else None
        return cls(init, lead, member if member in data.dims else None, valid, moment)

    @property
    def ensemble(self) -> str | None:
        return self.member or self.moment

    @property
    def times(self) -> list[str]:
        return [name for name in (self.init_time, self.lead_time, self.valid_time) if name]


def _place_time(
    data: xr.Dataset, init: str | None, lead: str | None, valid: str | None
) -> tuple[str | None, str | None]:
    """Return the start and the valid time, having decided which a plain time coordinate is."""
    time = find_time(
        data.drop_vars([name for name in (init, lead, valid) if name], errors="ignore")
    )
    if init is not None:
        is_own_axis = time in data.dims and time not in data[init].dims
        return init, valid or (time if is_own_axis else None)
    if lead is None:
        return None, valid or time or find_dimension(data, "time")
    if time is None or valid or data[time].attrs.get("standard_name") != "time":
        return time, valid
    if data[lead].ndim:
        warn(
            f"{time!r} has the standard name 'time', so it is read as the valid time of each "
            f"lead. Say which it is with names={{'init_time': {time!r}}} or names={{'valid_time': "
            f"{time!r}}}."
        )
    return None, time


@dataclass(frozen=True)
class Times:
    """Time labels on some dimensions, and the finest unit in which they are known."""

    labels: xr.Variable
    unit: Unit

    @classmethod
    def of(cls, coordinate: xr.DataArray) -> Times:
        return cls(coordinate.variable.to_base_variable(), calendars.finest_unit(coordinate.values))

    @classmethod
    def true(cls, data: xr.Dataset, name: str) -> Times:
        """Read a coordinate with its bounds, which decide the day or month of a mean."""
        times = true_times(data, name)
        return cls(xr.Variable(data[name].dims, times), calendars.finest_unit(times))


def read_leads(lead: xr.DataArray) -> tuple[np.ndarray, Unit]:
    """Return leads in seconds, months or years, or as the plain numbers that they are."""
    if lead.dtype.kind == "m":
        return calendars.to_ticks(lead.values, "seconds"), "seconds"
    if lead.dtype.kind not in "iuf":
        raise InputError(
            f"Expected {lead.name!r} to hold timedeltas or numbers, but got "
            f"{summarise(lead.values.ravel())}."
        )
    if _counts_forecast_months(lead):
        return lead.values - 0.5, "months"
    units = str(lead.attrs.get("units", "")).strip().casefold()
    for spellings, (size, unit) in _LEAD_UNITS.items():
        if units in spellings or (len(units) > 2 and units.removesuffix("s") in spellings):
            return lead.values.astype("f8") * size, unit
    return lead.values.astype("f8"), "number"


def lead_bounds(data: xr.Dataset, lead: str) -> xr.DataArray | None:
    """Return the CF bounds of a lead in its own units, which a file states only on the lead."""
    if (bounds := bounds_of(data, lead)) is None:
        return None
    coordinate = data.variables[lead]
    units = coordinate.attrs.get("units") or coordinate.encoding.get("units")
    attrs = ({"units": units} if units else {}) | coordinate.attrs | bounds.attrs
    return xr.DataArray(bounds.values, dims=bounds.dims, name=lead, attrs=attrs)


def _counts_forecast_months(lead: xr.DataArray) -> bool:
    """Whether these are GRIB's forecastMonth, by any name, in which the start's own month is 1."""
    is_described = lead.attrs.get("long_name") == "months since forecast_reference_time"
    is_renamed = is_described and lead.attrs.get("units") == "1"
    return is_renamed or str(lead.name).casefold() == "forecastmonth"


def valid_times(data: xr.Dataset, naming: Naming) -> Times | None:
    """Return when each value is valid, or None if the labels do not say."""
    names = (naming.init_time, naming.lead_time, naming.valid_time)
    init, lead, stated = (data[name] if name in data.coords else None for name in names)
    if stated is not None and (
        init is None
        or lead is None
        or (holds_dates(init.variable) and read_leads(lead)[1] == "number")
    ):
        return Times.true(data, str(stated.name))
    if init is None or (lead is None and naming.lead_time):
        return None
    if lead is None:
        return Times.true(data, str(init.name))
    added = _add(init, lead)
    if stated is not None and not _counts_forecast_months(lead):
        _check_agreement(added, stated)
    if steps_end_months(data, naming):
        return _months_ending_at(added)
    if "window" not in lead.attrs and (window := lead_bounds(data, str(lead.name))) is not None:
        methods = (methods_over_time(array, naming.times) for array in data.data_vars.values())
        if any(set(own) - {POINT} for own in methods):  # a window counts at its end
            return _add(init, window.max(window.dims[-1:], keep_attrs=True))
    return added


def steps_end_months(data: xr.Dataset, naming: Naming) -> bool:
    """Whether this is seasonal GRIB, where January's mean has the step that reaches 1 February."""
    kinds = {str(variable.attrs.get("GRIB_dataType")) for variable in data.data_vars.values()}
    if not kinds & _MONTHLY_GRIB or not naming.init_time or naming.lead_time not in data.coords:
        return False
    lead = data[naming.lead_time]
    steps, unit = read_leads(lead)
    if unit != "seconds" or steps.min() < 28 * DAY:
        return False
    ends = _add(data[naming.init_time], lead).labels.values
    # Weekly means have the same type, and end a month by chance only.
    return bool((calendars.day_of_month(ends) == 1).any(-1 if lead.ndim else None).all())


def _months_ending_at(ends: Times) -> Times:
    """cfgrib gives every start the steps of all the others. Those hold no data, and get NaT."""
    values = ends.labels.values
    months = calendars.shift(values, np.array(-1), "months")
    known = np.where(calendars.day_of_month(values) == 1, months, np.datetime64("NaT"))
    return Times(xr.Variable(ends.labels.dims, known), "months")


def _add(init: xr.DataArray, lead: xr.DataArray) -> Times:
    offsets, unit = read_leads(lead)
    if calendars.calendar_of(init.values) == "number":
        # Plain starts count in the leads' units: years, for a decadal forecast.
        if lead.dtype.kind == "m" or (
            unit != "years" and unit != "number" and lead.attrs["units"] != init.attrs.get("units")
        ):
            raise InputError(
                f"Expected dates in {init.name!r}, to go with leads that have units, but got "
                "plain numbers. Decode the starts, or remove the leads' units if both count "
                "alike."
            )
        offsets, unit = lead.values, "years" if unit == "years" else "number"
    elif unit == "number":
        raise InputError(
            f"Expected {lead.name!r} to be timedeltas or to have units, since the starts are "
            f"dates, but got the bare numbers {summarise(lead.values.ravel())}. Say what they "
            f"count, as in forecast[{lead.name!r}].attrs['units'] = 'hours'."
        )
    elif unit != "seconds":
        offsets = np.floor(offsets)  # 0.5 months is the middle of the start's own month
    sizes = {**init.sizes, **lead.sizes}
    starts, shifts = init.variable.set_dims(sizes), xr.Variable(lead.dims, offsets).set_dims(sizes)
    return Times(
        xr.Variable(starts.dims, calendars.shift(starts.values, shifts.values, unit)), unit
    )


def _check_agreement(added: Times, stated: xr.DataArray) -> None:
    sizes = {**added.labels.sizes, **stated.sizes}
    ours, theirs = (
        calendars.to_ticks(x.set_dims(sizes).values, added.unit)
        for x in (added.labels, stated.variable)
    )
    if (np.abs(ours - theirs) > (1e-6 * np.abs(ours) if added.unit == "number" else 0.5)).any():
        raise InputError(
            f"Expected {stated.name!r} to be the start plus the lead, but they disagree, so one "
            f"of them is out of date. If it is {stated.name!r}, remove it with drop_vars."
        )


def check_names(names: object, *datasets: xr.Dataset) -> Mapping[str, str]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not set(names) <= set(ROLES):
        raise InputError(
            f"Expected names to be a dict with keys among {list(ROLES)}, but got {names!r}."
        )
    present = {name for data in datasets for name in (*data.dims, *data.coords)}
    if absent := [name for name in names.values() if name not in present]:
        raise InputError(
            f"names= mentions {absent}, but the data has only {sorted(map(str, present))}."
        )
    return names
