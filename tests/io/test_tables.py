import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tbframe as tb
from common import DATA, needs_data

CLEAN = """iso2,name,year,cases
NA,Namibia,2020,1234.5
CI,Côte d'Ivoire,2021,
CI,Côte d'Ivoire,2020,7
"""


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tb.read_table(path, **options)

    return run


def test_a_clean_table(read):
    table = read(CLEAN)
    assert table["iso2"].tolist() == ["NA", "CI", "CI"] and table["year"].dtype == np.int64
    np.testing.assert_array_equal(table["cases"], [1234.5, np.nan, 7])
    assert read(CLEAN, where={"ISO2": "na"})["name"].tolist() == ["Namibia"]
    assert len(read(CLEAN, where={"name": " côte  d'ivoire", "year": ["2020", 2021]})) == 2
    assert read("iso2,n\nNA,NA\nNA,3")["iso2"].tolist() == ["NA", "NA"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace("1234.5", "1.234,5"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("2021,", "2021,n/a"),
        "Cases by year,,,\nSource,WHO\n\n"
        + CLEAN.replace("\n", ",\n,,,\n")
        + "Note: provisional\n",
    ],
)
def test_as_people_save_it(read, content):
    pd.testing.assert_frame_equal(read(content), read(CLEAN))


def test_a_legacy_encoding(read):
    with pytest.warns(tb.TbframeWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), read(CLEAN))
    assert read("a,b\nЖ,1".encode("cp1251"), encoding="cp1251")["a"][0] == "Ж"


def test_a_thousand_or_a_decimal(read):
    text = "year;cases\n2020;1.234\n2021;987\n"
    with pytest.raises(tb.InputError, match=r"line 2: '1\.234' could be.*decimal="):
        read(text)
    assert read(text, decimal=",")["cases"][0] == 1234
    assert read(text, decimal=".")["cases"][0] == read(text + "2022;0.5")["cases"][0] == 1.234
    assert read(text + "2022;1.234.567")["cases"][0] == 1234
    with pytest.warns(tb.TbframeWarning, match="decimal="):
        assert read(text.replace(";", ","))["cases"][0] == 1.234


@pytest.mark.parametrize(
    "days",
    [
        ("2020-02-01", "2020-02-13"),
        ("01/02/2020", "13/02/2020"),
        ("2/1/2020", "2/13/2020"),
        ("1 Feb 2020", "13 February 2020"),
        ("01.02.2020", "13.02.2020"),
    ],
)
def test_dates(read, days):
    table = read("day,n\n{},1\n{},2".format(*days))
    assert table["day"].tolist() == [pd.Timestamp(2020, 2, 1), pd.Timestamp(2020, 2, 13)]


def test_years_as_columns(read):
    table = read("Country,2000,2001\nA,1,\nB,3,4\n", where={"country": "b"})
    assert table.values.tolist() == [["B", 2000, 3], ["B", 2001, 4]]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Title"],
        [],
        ["day ", "n"],
        [datetime.date(2020, 1, 2), 1.234],
        [datetime.date(2020, 1, 3), "=B4*2"],
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    table = tb.read_table(tmp_path / "book.xlsx")
    assert table["n"].tolist() == [1.234, "=B4*2"] and table["day"][0] == pd.Timestamp(2020, 1, 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("1,2\n3,4", {}, "no header"),
        ("a,b\n1,2\n1,2,5\n3,4", {}, "line 3 has 3 cells"),
        ("day,n\n01/02/2020,1\n01/03/2020,2", {}, "dayfirst"),
        (CLEAN, {"where": {"iso": "NA"}}, "iso2, name, year, cases"),
        (CLEAN, {"where": {"name": "Nambia"}}, "Did you mean 'Namibia'"),
        (b"PK\x03\x04junk", {}, "not a readable"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(tb.InputError, match=message):
        read(content, **options)


@needs_data
def test_the_publishers_files():
    def cell(pattern, column, **where):
        return tb.read_table(next(DATA.glob(pattern)), where=where)[column].item()

    assert cell("who/TB_burden*", "country", iso2="NA", year=2020) == "Namibia"
    assert cell("who/TB_notif*", "c_newinc", iso3="idn", year=2024) == 839018
    assert cell("who/MDR*", "e_rr_pct_new", iso3="AFG", year=2015) == 2.6
    assert cell("who/*dictionary*", "dataset", variable_name="zoonotic") == "Zoonotic TB"
    assert cell("owid*", "Entity", code="ZWE", year=2024) == "Zimbabwe"
    assert cell("world-bank*", "value", year=1960, **{"country code": "ABW"}) == 54211
    assert cell("*/jakarta*", "longitude", kabkot="Jakarta Barat", time="2020-01-01") == 106.75
    assert cell("*/west*", "jumlah_kasus", nama_kabupaten_kota="kota bogor", tahun=2016) == 1363
    assert cell("*/*.xlsx", "kelompok_kep", provinsii="aceh") == "Low"
