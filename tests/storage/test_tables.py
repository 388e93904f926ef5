"""One small record, saved as people save it."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xflowcast as xf

VALUES = xr.DataArray(
    [[1234.5, -2.0], [np.nan, 0.25]],
    {"time": pd.to_datetime(["2003-01-12", "2003-01-13"]), "station": ["007", "Saône"]},
)
WIDE = "date,007,Saône\n2003-01-12,1234.5,-2\n2003-01-13,,0.25\n"
LONG = "date,gauge,value\n2003-01-13,Saône,.25\n2003-01-12,007,1234.5\n2003-01-12,Saône,-2\n"


@pytest.fixture
def read(tmp_path):
    def opened(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return xf.open_dataset(tmp_path / "a.csv", **options).compute()

    return opened


def with_dates(first, second):
    return WIDE.replace("2003-01-12", first).replace("2003-01-13", second)


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        LONG,
        LONG.replace("gauge", "Messpunkt"),
        LONG + "2003-01-12,007,1234.5\n2003-01-13,007,-9999\n",
        *(WIDE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        gzip.compress(WIDE.encode()),
        WIDE.replace(",", "\t").replace("\n", "\r\n"),
        WIDE.replace(",,", ",NA,").replace(",", "   "),
        WIDE.replace("date", "").replace("007", '="007"'),
        "Levels,,\nFrom,2003-01-12\n\n# checked\n" + WIDE + ",,\nMean,1234.5,-0.875\n",
        "sep=;\nDatum;007;Saône\n12.01.2003;1.234,5;\u22122\n13.01.2003;-;0,25\n",
        WIDE.replace("1234.5", '"1,234.5"').replace(",,", ",#N/A,"),
        ",year,month,day,007,Saône\n0,2003,1,12,1234.5,-2\n1,2003,Jan,13,,0.25\n",
        "station,2003-01-12,2003-01-13,2003-01-13\n007,1234.5\nSaône,-2,0.25\n",
        ",value,value\nstation" + WIDE[4:].replace("\n", "\ntime,,\n", 1),  # from pandas
        with_dates("12/01/2003", "13/01/2003"),
        with_dates("1/12/03", "1/13/03"),
        with_dates("20030112", "20030113"),
        with_dates("12-Jan-03", "13 January 2003"),
        with_dates("37633", "37634"),
        with_dates("2003-01-12T01:00+01:00", "2003-01-12 24:00"),
    ],
    ids=lambda _: "",
)
def test_every_guise_gives_the_same_record(read, content):
    xr.testing.assert_equal(read(content)["value"], VALUES)


def test_variables_units_places_and_hours(read):
    data = read(
        "id,site,date,time,Lat,Lon,flow (m³/s),rain [mm],flag\n"
        "1,a,2003-01-12,6:00 PM,45,2,1.5,0,E\n2,b,2003-01-12,18:00,46,3,2.5,1,\n"
        "3,a,2003-01-12,1900,45,2,3.5,2,\n"
    )
    assert {name: data[name].units for name in data} == {"flow": "m³/s", "rain": "mm"}
    assert (data.lat.values.tolist(), data.time.dt.hour.values.tolist()) == ([45, 46], [18, 19])
    np.testing.assert_array_equal(data.flow, [[1.5, 2.5], [3.5, np.nan]])
    tidy = read("date,parameter,value,unit\n2003-01-12,a,1,K\n2003-01-12,b,2,mm\n")
    assert [(tidy[name].item(), tidy[name].units) for name in "ab"] == [(1, "K"), (2, "mm")]
    assert read("site,level\nb,2\na,1\n").level.sel(station="b") == 2


@pytest.mark.parametrize(
    ("header", "options", "names"),
    [
        ("date,flow,rain", {}, ["flow", "rain"]),
        ("date,river (m),b (K)", {}, ["river", "b"]),
        ("date,a,b\n,m,K", {}, ["a", "b"]),
        ("date,a,b", {"columns": "variables"}, ["a", "b"]),
        ("date,Erie (PA),Nice (Var)", {}, ["value"]),
        ("date,flow,rain", {"columns": "stations"}, ["value"]),
    ],
)
def test_what_the_columns_are(read, header, options, names):
    assert list(read(f"{header}\n2003-01-12,1,2\n2003-01-13,3,4\n", **options)) == names


def test_what_could_be_read_in_two_ways_needs_an_option(read):
    dates, numbers = with_dates("01/02/2003", "02/02/2003"), 'date,a\n2003-01-12,"1,234"\n'
    for content, option in ((dates, "date_format"), (numbers, "decimal")):
        with pytest.raises(xf.InputError, match=f"Line 2 .*{option}"):
            read(content)
    assert read(dates, date_format="%d/%m/%Y").time.dt.month.values.tolist() == [2, 2]
    assert [read(numbers, decimal=mark).a.item() for mark in ".,"] == [1234, 1.234]


def test_a_value_among_its_like_is_no_fill_value(read):
    assert read("date,a\n2003-01-12,-99\n2003-01-13,-80\n").a.values.tolist() == [-99, -80]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "row of names"),
        (b"PK\3\4", "Save the sheet as CSV"),
        (WIDE.replace("0.25", "<0.1"), "Line 3 has '<0.1' for 'Saône'"),
        (WIDE.replace("0.25", "0,25"), "Line 3 has 4 cells"),
        (WIDE.replace("01-13", "02-30"), "Line 3 has '2003-02-30'"),
        (WIDE.replace("007", "Saône"), "Several columns"),
        (LONG + "2003-01-12,007,1\n", "Lines 3 and 5 give different values"),
        (with_dates("13/01/2003", "01/14/2003"), "Line 3"),
    ],
)
def test_what_is_wrong_is_named_with_its_line(read, content, cause):
    with pytest.raises(xf.InputError, match=cause):
        read(content)
