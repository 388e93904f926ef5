"""What the name of a column says: its role, and its units."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from xflowcast.labels.names import INIT_TIME, LEAD_TIME, MEMBER, VALID_TIME

_PLACE = r"station|stn|sta|site|gauge|gage|location|loc|place|city|river|catchment|basin|well|buoy"
_ROLES = {
    INIT_TIME: r"init(_time)?|issue(d|_time|_date)|forecast_reference_time|reftime",
    LEAD_TIME: r"lead(_?time)?|forecast_period|prediction_timedelta",
    MEMBER: r"(ensemble_)?member|realization",
    VALID_TIME: r"valid_(time|date)",
    "date": r"(obs\w*_|local_)?(dates?|date_?time|time_?stamp)(_\w+)?|datum|fecha|yyyymmdd",
    "time": r"time(_(utc|gmt|local))?|zeit|uhrzeit|heure|hora",
    "year": r"year|yr|yyyy|jahr|ann[eé]e|año",
    "month": r"month|mon?|monat|mois|mes",
    "day": r"day|dy|dd|tag|jour|d[ií]a",
    "day_of_year": r"doy|day_?of_?year",
    "hour": r"hour|hh|stunde",
    "minute": r"minute",
    "station": rf"({_PLACE})s?(_?(id|code|name|no|nr|number))?|id|code|name|stid|estaci[oó]n",
    "variable": r"variable|parameter|element|quantity",
    "units": r"units?",
    "lat": r"lat(itude)?",
    "lon": r"long?|lng|longitude",
    "fixed": r"elev(ation)?|alt(itude)?|area|x|y|easting|northing",
    "bookkeeping": r"filled|forcing_member|unnamed_0|quality|remarks?|(\w+_)?(flags?|qc|cd)",
}
DATED = {"date", "time", "year", "month", "day", INIT_TIME, VALID_TIME}

# Columns with such names hold different things at one place, and not one thing at many.
_QUANTITIES = re.compile(
    r"(^|_)(temp(erature)?|t(as)?(min|max|avg|mean)|tas|t2m|sst|rain(fall)?|precip\w*|prcp|pr|tp"
    r"|(stream)?flow|discharge|runoff|q|stage|level|pet|evap\w*|wind\w*|humidity|rh|pressure|m?slp?"
    r"|radiation|solar|snow\w*|dew_?point|power|load|pm_?(10|2_?5)|no2|o3|rmm\d)($|_)"
)
_SYMBOL = (
    r"([°º]|deg(rees?)?[ _]?)[CFKcfk]?|[KCF%‰1]|[µμumckhMd]?(m|g|s|Pa|bar|W|Wh|J|l|L|mol)"
    r"|(second|hour|day|month|year|meter|metre|knot)s?|h|hr|d|min|ft|in(ch(es)?)?|cfs|cms|kt|mph"
    r"|pp[mb]|psu|mb"
)
_UNITS = re.compile(rf"(({_SYMBOL})(\^|\*\*)?([-⁻]?[1-4¹²³])?([ ./*·]{{1,3}}|$))+")
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")


@dataclass(frozen=True)
class Heading:
    name: str
    units: str = ""

    @classmethod
    def of(cls, text: str) -> Heading:
        text = " ".join(text.split())
        parts = _BRACKETED.fullmatch(text)
        return cls(parts[1], parts[2]) if parts and is_units(parts[2]) else cls(text)

    def in_units(self, text: str) -> Heading:
        return replace(self, units=text.strip("()[]")) if is_units(text.strip("()[]")) else self

    @property
    def role(self) -> str | None:
        words = _words(re.sub(r"\s*[(\[].*", "", self.name))
        return next((role for role, names in _ROLES.items() if re.fullmatch(names, words)), None)

    @property
    def is_quantity(self) -> bool:
        return bool(_QUANTITIES.search(_words(self.name)))


def is_units(text: str) -> bool:
    """pint would also take the brackets of "Erie (PA)" and "Nice (Var)" for units."""
    return len(text) < 30 and bool(_UNITS.fullmatch(text))


def _words(name: str) -> str:
    return re.sub(r"\W+", "_", name.casefold()).strip("_")
