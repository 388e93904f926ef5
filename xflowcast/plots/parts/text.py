"""Names, units, places and times as a paper prints them. A user's names stay text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.labels import calendars
from xflowcast.labels.axes import candidates
from xflowcast.labels.calendars import DAY, Unit
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.matching import as_text
from xflowcast.labels.names import canonical
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.scores.tables.regions import STANDARD

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
LONGEST_NAME = 40  # characters; past this a long name gives way to a standard name
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_DEGREES = r"(?:delta_)?(?:deg(?:rees?)?[ _.]?|°)"
_SYMBOLS = {
    rf"(?i)\b(?:{_DEGREES}k(?:elvin)?|kelvin)(?![a-z])": "K",
    rf"(?i)\b(?:{_DEGREES}c(?:elsius)?|celsius)(?![a-z])": "°C",
    rf"(?i)\b(?:{_DEGREES}f(?:ahrenheit)?|fahrenheit)(?![a-z])": "°F",
    r"\bdegR\b": "°F",  # the units of an error in Fahrenheit
    r"(?i)\b(?:millibars?|mbar|mb)\b": "hPa",
    r"(?i)\bpercent\b": "%",
    r"\((°?\w+)\)(?=\^|\*\*)": r"\1",
    r" ?(?<!\*)\*(?!\*) ?|(?<=[A-Za-z\d])\.(?=[A-Za-z])": " ",
}
_EXPONENT = re.compile(
    r" ?(?:\*\*|\^) ?\{?(-?\d+)\}?|(?<=[A-Za-z])(?<!\d[eE])(?<![A-Z]O)(-?\d)(?![\dA-Za-z])"
)
_LENGTHS = {"days": DAY, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_REGIONS = {"ausnz": "Australia and New Zealand", "extra-tropics": "Extratropics"}
_REDUCTIONS = {"mean": "mean", "sum": "total", "min": "minimum", "max": "maximum"}


def literal(text: object) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    """Break a label into lines for matplotlib, never inside its units or a date."""
    whole = re.sub(r"\(.*\)$|\d+ \w{3} \d{4}", lambda part: part[0].replace(" ", "\0"), text)
    lines = ("\n".join(_even_lines(line, width)) for line in whole.split("\n"))
    return literal("\n".join(lines).replace("\0", " "))


def _even_lines(text: str, width: int) -> list[str]:
    """Break at a comma, or else into equal lines, so that no word is left alone on the last."""
    lines = wrap(text, width, break_on_hyphens=False)
    head, comma, _ = text[: width + 1].rpartition(", ")
    if len(lines) == 2 and comma and len(text) - len(head + comma) <= width:
        return [f"{head},", text[len(head + comma) :]]
    longest_word = max(map(len, text.split()), default=1)
    narrower = (wrap(text, n, break_on_hyphens=False) for n in range(longest_word, width))
    return next((own for own in narrower if len(own) <= len(lines)), lines)


def capitalised(text: str) -> str:
    """Begin with a capital, unless the first word may be a symbol such as "pH" or "t2m"."""
    first, _, rest = text.partition(" ")
    is_word = first.isalpha() and first.islower() and (bool(rest) or len(first) > 7)
    return text[0].upper() + text[1:] if is_word else text


def typeset(units: object) -> str:
    """Write units with symbols and raised powers. A pure number has none.

    >>> typeset("m**2 s**-2"), typeset("kg m-2"), typeset("degC"), typeset("1")
    ('m² s⁻²', 'kg m⁻²', '°C', '')
    """
    text = str(units or "").strip()
    if re.fullmatch(r"1|~|-|\(0 ?- ?1\)|none|unitless|dimensionless", text, re.IGNORECASE):
        return ""
    for pattern, symbol in _SYMBOLS.items():
        text = re.sub(pattern, symbol, text)
    return _EXPONENT.sub(lambda power: (power[1] or power[2]).translate(_RAISED), text)


def with_units(name: object, units: object) -> str:
    return f"{name} ({symbols})" if (symbols := typeset(units)) else str(name)


def quantity(array: xr.DataArray, is_result: bool = False) -> str:
    """Name what was measured. The long name of a score or a probability is not that."""
    keys = ("quantity",) if is_result else ("quantity", "long_name", "standard_name")
    stated = [str(array.attrs[key]) for key in keys if array.attrs.get(key, "unknown") != "unknown"]
    name = "" if array.name in (None, UNNAMED) else str(array.name)
    # A single letter may stand for anything.
    spelt_out = name if len(name) < 2 or canonical(name) == name.casefold() else canonical(name)
    chosen = next((text for text in stated if len(text) <= LONGEST_NAME), (*stated, spelt_out)[0])
    words = re.sub(r"(?<=[a-z])_(?=[a-z])", " ", chosen)
    return capitalised(re.sub(r"^lwe (thickness of )?", "", words))


def told_apart(labels: Labels, is_result: bool = False) -> Labels:
    """Add their own names to variables that are described alike, as tasmin and tasmax may be."""
    said = {name: quantity(labels.data[name], is_result) for name in labels.variables}
    key, counts = "quantity" if is_result else "long_name", Counter(said.values())
    renamed = {
        name: labels.data[name].assign_attrs({key: f"{words}: {name}", "standard_name": "unknown"})
        for name, words in said.items()
        if counts[words] > 1
    }
    return labels.with_data(labels.data.assign(renamed)) if renamed else labels


def event_of(array: xr.DataArray, key: str = "event") -> str:
    """Return an event, as in "below 0 °C", with the threshold if one of a list was chosen."""
    event = str(array.attrs.get(key, ""))
    if "threshold" in array.coords and not array["threshold"].ndim:
        event = event.replace("the threshold", label_of(array["threshold"]))
    if re.search(r" -?[\d.]+(e[-+]\d+)?$", event):  # a plain number is in the data's units
        event = f"{event} {array.attrs.get('quantity_units', '')}"
    return re.sub(r"(?<=\d) (.+)", lambda units: f" {typeset(units[1])}", event).strip()


def category_name(label: str) -> str:
    """Typeset the units in a label such as "0 degC to 5 degC"."""
    return re.sub(r"(?<=\d) (?!to )(.+?)(?= to |$)", lambda units: f" {typeset(units[1])}", label)


def degrees(value: float, hemispheres: str) -> str:
    """Write a latitude, given "NS", or a longitude, given "EW"."""
    value = round((value + 180) % 360 - 180 if hemispheres == "EW" else value, 2)
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else hemispheres[int(value < 0)]}"


def lead_scale(lead: xr.DataArray) -> tuple[float, str]:
    """Return a unit that suits some leads: its size in the terms of `read_leads`, and its name."""
    values, unit = read_leads(lead)
    if unit != "seconds":
        return 1.0, "" if unit == "number" else unit
    return _suitable_length(values)


def _suitable_length(seconds: np.ndarray) -> tuple[float, str]:
    longest = np.abs(seconds).max()
    suited = (
        (size, name)
        for name, size in _LENGTHS.items()
        if longest > 3 * size or (longest and not (seconds % size).any())
    )
    return next(suited, (1.0, "seconds"))


def duration(value: float, unit: Unit) -> str:
    """Write a lead or the length of a window, as in "3 days"."""
    name = "" if unit == "number" else str(unit)
    if unit == "seconds":
        size, name = _suitable_length(np.array(value))
        value /= size
    return f"{value:g} {name.removesuffix('s') if value == 1 else name}".strip()


def as_date(time: np.ndarray) -> Any:
    """Return one date of any calendar as an object with a year, a month and so on."""
    value: Any = time[()]
    return pd.Timestamp(value).round("s") if time.dtype.kind == "M" else time.item()


def date_text(time: np.ndarray, unit: Unit = "seconds", with_clock: bool = False) -> str:
    if calendars.calendar_of(time) == "number":
        return f"{float(time):g}"
    if calendars.calendar_of(time) == "elapsed":
        return duration(float(calendars.to_ticks(time, "seconds")), "seconds")
    date = as_date(time)
    month = f"{MONTHS[date.month - 1]} {date.year}"
    if unit != "seconds":
        return month if unit == "months" else str(date.year)
    clock = f" {date.hour:02}:{date.minute:02}" if with_clock or date.hour or date.minute else ""
    return f"{date.day} {month}{clock}"


def label_of(coordinate: xr.DataArray) -> str:
    """Describe one label of any dimension but a lead, as in "500 hPa" or "Montréal"."""
    value, name, units = coordinate.values, str(coordinate.name), typeset(units_of(coordinate))
    if value.dtype.kind in "mM" or calendars.holds_dates(value):
        return date_text(value)
    if value.dtype.kind not in "iuf":
        text = as_text(value.ravel())[0].strip()
        if name == "region" and text in STANDARD:
            return _REGIONS.get(text, text.replace("-", " ").title())
        return f"{name} {text}" if text.isdigit() else text
    for role, hemispheres in (("latitude", "NS"), ("longitude", "EW")):
        if name in candidates(coordinate, role):
            return degrees(float(value), hemispheres)
    number = f"{value:.5g}" if value.dtype.kind == "f" else str(value)
    if name == "month" and value in range(1, 13):
        return MONTHS[int(value) - 1]
    speaks_for_itself = name == "threshold" or (units and name in candidates(coordinate, "level"))
    return f"{'' if speaks_for_itself else name} {number} {units}".strip()


def lead_text(lead: xr.DataArray) -> str:
    value, unit = read_leads(lead)
    return duration(float(value), unit)


def window_text(labels: Labels) -> str:
    """Say what each value is, if not one frame, as in "mean over 7 days"."""
    if (window := labels.window) is None:
        return ""
    return f"{_REDUCTIONS[window.how]} over {duration(window.length, window.unit)}"


def when(labels: Labels) -> str:
    """Describe the start, the lead and the valid time, as far as the data has just one of each."""
    data, naming = labels.data, labels.naming
    start, lead, stated = (
        data[name] if name in data.coords and not data[name].ndim else None
        for name in (naming.init_time, naming.lead_time, naming.valid_time)
    )
    valid = None
    if stated is not None or (start is not None and lead is not None):
        valid = labels.valid
    unit = read_leads(data[naming.lead_time])[1] if naming.lead_time in data.coords else "seconds"
    unit = "seconds" if unit == "number" else unit
    times = {"start": None if start is None else start.values}
    times["to" if labels.window else "valid"] = valid.labels.values if valid else None
    known = {word: time for word, time in times.items() if time is not None}
    with_clock = any(":" in date_text(time, unit) for time in known.values())
    if lead is not None and valid and not read_leads(lead)[0]:  # an analysis
        known.pop("start", None)
        lead = None
    said = {word: f"{word} {date_text(time, unit, with_clock)}" for word, time in known.items()}
    period = joined(window_text(labels), said.get("to", ""), by=" ")
    text = joined(said.get("start", ""), period, said.get("valid", ""))
    if lead is None:
        return text
    return f"{text} (lead {lead_text(lead)})" if valid else joined(text, f"lead {lead_text(lead)}")


def where(data: xr.DataArray, chosen: Collection[str] = ()) -> str:
    """Describe the one place, level or other label that is left of some dimensions.

    `chosen` names coordinates to show besides those that are recognised.
    """
    single = [str(name) for name, coordinate in data.coords.items() if not coordinate.ndim]
    position = [
        found[0]
        for role in ("latitude", "longitude")
        if (found := [name for name in candidates(data, role) if name in single])
    ]
    known = (*chosen, *candidates(data, "level"), "station", "location", "region", "season")
    named = [name for name in dict.fromkeys(known) if name in single and name not in position]
    labels = [label_of(data[name]) for name in named]
    return joined(*labels, " ".join(label_of(data[name]) for name in position))


def joined(*parts: str, by: str = ", ") -> str:
    return by.join(filter(None, parts))


def split_common(captions: list[str]) -> tuple[str, list[str]]:
    """Return what all captions say, for a figure's title, and the rest of each, for its panel."""
    phrases = [caption.split(", ") for caption in captions]
    common = [phrase for phrase in phrases[0] if all(phrase in own for own in phrases)]
    return joined(*common), [joined(*(p for p in own if p not in common)) for own in phrases]
