"""Tables as health offices lay them out: headers, totals, marks, workbooks and line lists."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

import tbframe as tb
from common import scalar, sir, written


@pytest.fixture
def read(tmp_path):
    return lambda lines, **options: tb.read_table(written(tmp_path, *lines.split("|")), **options)


def rows(frame):
    return frame.astype(object).where(frame.notna(), None).values.tolist()


@pytest.mark.parametrize(
    ("lines", "columns", "expected"),
    [
        (
            "Kab,L,,P,|,2019,2020,2019,2020|Bogor,1,2,3,4",
            "Kab year group value",
            [[2019, "L", 1], [2020, "L", 2], [2019, "P", 3], [2020, "P", 4]],
        ),
        (
            "Title|,2019,,2020,|Kab,L,P,L,P|(1),(2),(3),(4),(5)|Bogor,1,2,3,4|Sumber: Dinkes",
            "Kab year group value",
            [[2019, "L", 1], [2019, "P", 2], [2020, "L", 3], [2020, "P", 4]],
        ),
        (
            "Kab,2019,2020,|,,Semester I,Semester II|Bogor,7,3,4",
            "Kab year period value",
            [[2019, None, 7], [2020, "Semester I", 3], [2020, "Semester II", 4]],
        ),
        ("Kab,Tahun,|,2019,2020*|1,2,3|Bogor,5,6", "Kab year value", [[2019, 5], [2020, 6]]),
        (
            "Kab,2020,,,|,S1,,S2,|,L,P,L,P|Bogor,1,2,3,4",
            "Kab year period group value",
            [
                [2020, "S1", "L", 1],
                [2020, "S1", "P", 2],
                [2020, "S2", "L", 3],
                [2020, "S2", "P", 4],
            ],
        ),
        (
            "Kab,2019,2020|Bogor,354 [311-399],1 200 (990–1 400)",
            "Kab year value value_lo value_hi",
            [[2019, 354, 311, 399], [2020, 1200, 990, 1400]],
        ),
        ("Kab,year,n|,,(per 1000)|Bogor,2021*,5*", "Kab year n", [[2021, 5]]),
    ],
)
def test_headers(read, lines, columns, expected):
    found = read(lines)
    assert list(found) == columns.split() and rows(found) == [["Bogor", *row] for row in expected]


def test_a_header_of_two_rows_with_no_years(read):
    found = read("year,Cases,,Deaths,|,Male,Female,Male,Female|2020,1,2,3,4")
    assert found.loc[0, ["Cases Female", "Deaths Male"]].tolist() == [2, 3]
    with pytest.raises(tb.InputError, match="which heading is over the first 'a'"):
        read("year,,Cases,,,Deaths,|,a,b,c,a,b,c|2020,1,2,3,4,5,6")
    assert rows(read("t,x,y|1,2,3|2,4,6")) == [[1, 2, 3], [2, 4, 6]]


def test_data_that_look_like_a_header_or_a_note_stay(read):
    assert len(read("district,male,female|A,<5,|B,<5,<5|C,12,14|D,22,24|Kota Bekasi,,")) == 5
    assert read(",2019,2020|A,1985,2003|B,100,110")["value"].tolist() == [1985, 2003, 100, 110]
    assert len(read("age,cases|1,2|2-4,5|5-14,11")) == 3
    assert read("Triwulan,L,P|1,2,3|I,10,11|II,12,13")["L"].sum() == 22
    for lines, total in (
        ("No,Kode,Kab,n|1,2,3,7|1,3201,Bogor,10|2,3202,Depok,11", 21),
        ("week,m,n|1,2,3|3,nil,5", 8),
        ("week,m,n|1,2,3|2,nil,5", 8),
    ):
        with pytest.warns(tb.TbframeWarning, match="data or column numbers"):
            assert read(lines)["n"].sum() == total
    assert len(read(",,2019,2020|Bogor,M,2100,2300|Bogor,F,1850,1870|Depok,M,900,950")) == 6
    assert list(read(",Cases,West Java|Kab,2020,2021|A,1,2")) == ["Kab", "year", "value"]
    assert len(read("Kab,onset,sex,|A,2021-01-05,m,|A,2021-01-20,f,moved|B,2021-02-03,m,")) == 3
    with pytest.warns(tb.TbframeWarning, match="recurs on line 4, under 'Deaths'"):
        read(",2018,2019|A,10,11|Deaths|,2018,2019|A,1,1")
    assert len(read("t,a,b|1,2,3|2,<5,<5|3,<5,<5")) == 3
    assert read('Kab,n|A,"120 (12, 5)"')["n"].item() == "120 (12, 5)"
    assert read("Tahun,Kasus|1,2|2020,5|2021a,6")["Tahun"].tolist() == [2020, 2021]
    for lines in (
        "Kab,2019,,2020,|A,1,2,3,4|KAB,2021,,2022,|A,5,6,7,8",
        "Cases,2019,2020|A,1,2|Deaths,2019,2020|A,3,4",
    ):
        with pytest.raises(tb.InputError, match="line 3 begins another table"):
            read(lines)
    with pytest.warns(tb.TbframeWarning, match="line 3 begins another table"):
        read("Cases,2019,2020|A,1,2|Deaths,2021,2022*|A,3,4")
    with pytest.warns(tb.TbframeWarning, match="line 3 begins as the header does"):
        read("Year,Cases|2020,5|Year,Deaths|2020,1")
    with pytest.warns(tb.TbframeWarning, match="not just a year"):
        read("Kab,2019,2020,2021 (Jan-Jun)|A,1,2,3")


@pytest.mark.parametrize("count", [50, 2010, "1200*", "354 [311-399]", "<5"])
@pytest.mark.parametrize("n", ["Number", "Triwulan I", "Kasus semua umur", "Age 0-14", "All ages"])
def test_a_merged_count_counts_once(tmp_path, count, n):
    book = openpyxl.Workbook()
    for row in (
        ["Kab", n, "remark", "sex"],
        ["A", count, "late", "L"],
        [*[None] * 3, "P"],
        ["B", 1990],
    ):
        book.active.append(row)
    for column in "ABC":
        book.active.merge_cells(f"{column}2:{column}3")
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(tb.TbframeWarning, match="first alone"):
        assert tb.read_table(tmp_path / "book.xlsx")[n].isna().tolist() == [False, True, False]


def test_a_title_of_several_cells_is_no_part_of_the_header(read):
    with pytest.warns(tb.TbframeWarning, match="line 1 is taken as a title"):
        found = read("Facility,RSUD,2021|Kab,L,,P,|,2020,2021,2020,2021|A,1,2,3,4")
    assert rows(found)[1:3] == [["A", 2021, "L", 2], ["A", 2020, "P", 3]]
    found = read("Year,Lung,,,,Other,|,New,,Relapse,,,|,M,F,M,F,M,F|2020,1,2,3,4,5,6")
    assert found.loc[0, ["Year", "Lung Relapse F", "Other M"]].tolist() == [2020, 4, 5]


def test_the_first_and_last_week_are_in_the_same_system():
    cases, ends = pd.DataFrame({"day": ["2021-01-12"]}), {"start": "2021-W01", "end": "2021-W04"}
    found = tb.count_cases(cases, time="day", period="week", weeks="epidemiological", **ends)
    assert found["cases"].tolist() == [0, 1, 0, 0]
    assert len(tb.count_cases(cases, time="day", period="day", end="Maret 2021")) == 20 + 28 + 31
    quarter = pd.Period("2021Q4", "Q-MAR")
    assert len(tb.count_cases(cases, time="day", period="day", start=quarter, end=quarter)) == 90


def test_months_as_columns_on_request(read):
    lines = "year,Jan,Feb|2021,5,6"
    assert list(read(lines)) == ["year", "Jan", "Feb"]
    assert rows(read(lines, periods=True)) == [[2021, "Jan", 5], [2021, "Feb", 6]]


def test_totals(read):
    districts = "Kab,n|Bogor,10|Depok,20|JUMLAH,30"
    for lines in (districts, "year,n|2019,10|2020,20|Total 2019-2020,30"):
        with pytest.warns(tb.TbframeWarning, match="total on line 4 is left out"):
            assert read(lines)["n"].sum() == 30
    assert read(districts, where={"kab": "jumlah"})["n"].item() == 30
    assert [len(read(districts, totals=keep)) for keep in (True, False)] == [3, 2]
    assert len(read("what,n|Jumlah kasus,50|Jumlah kematian,3|Kontak,9")) == 3
    for lines, doubt in (
        ("Kab,n|Bogor,10|Depok,20|Garut,5|Jawa Barat,35", "line 5 is the sum"),
        ("year,sex,n|2019,F,1|2019,Total,2|2020,F,3|2020,Total,5", "totals among its rows"),
    ):
        with pytest.warns(tb.TbframeWarning, match=doubt):
            assert len(read(lines)) == 4
    sexes = "Kab,2019,,,2020,,|,L,P,Jumlah,L,P,Jumlah|Bogor,1,2,3,4,5,9"
    with pytest.warns(tb.TbframeWarning, match="totals 2019 Jumlah, 2020 Jumlah are left out"):
        assert read(sexes)["value"].sum() == 12
    assert read(sexes, where={"group": "Jumlah"})["value"].tolist() == [3, 9]


def test_each_column_has_its_own_decimal_mark(read):
    coded = "kode;cases|32.01;10.412|32.01;987"
    with pytest.raises(tb.InputError, match=r"'10\.412' could be"):
        read(coded)
    assert rows(read(coded, decimal={"Cases": ","})) == [[32.01, 10412], [32.01, 987]]
    assert rows(read("a;b|0.5;1.000.000|1.250;10.412")) == [[0.5, 1e6], [1.25, 10412]]
    assert rows(read("rate;n|12,5;10.412|3;<1.000")) == [[12.5, 10412], [3, "<1000"]]
    assert read("Kab;2019;2020|Bogor;10.412;1.200.300")["value"].tolist() == [10412, 1200300]
    assert read('a,n|x,"1,23,456"')["n"].item() == 123456
    for lines in (
        "kode,n|32.01,10.412",
        "no;n|0.5;10.412",
        "n,rate|10.412,98.5|11.250,7.25",
        "a;n|x;1,5|y;2.5|z;10.412",
    ):
        with pytest.warns(tb.TbframeWarning, match="'10.412' could be"):
            read(lines)


MERGED = [["No", "Kab", "tahun", "n"], [1, "Bogor", 2019, 155.5], [None, None, 2020, 102]]
MERGED += [[2, "Depok", 2019, 40]]


def as_xlsx(path, merged):
    book = openpyxl.Workbook()
    for row in MERGED:
        book.active.append(row)
    for column in merged:
        book.active.merge_cells(None, 2, column + 1, 3, column + 1)
    book.save(path)


def as_xls(path, merged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), cell in np.ndenumerate(np.array(MERGED, object)):
        if cell is not None and not (row == 2 and column in merged):
            sheet.write_merge(row, row + (row == 1 and column in merged), column, column, cell)
    book.save(path)


def as_ods(path, merged):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    for row, cells in enumerate(MERGED):
        sheet.addElement(line := table.TableRow())
        for column, cell in enumerate(cells):
            if row == 2 and column in merged:
                line.addElement(table.CoveredTableCell())
                continue
            keys = (
                {"valuetype": "string"}
                if isinstance(cell, str)
                else {"valuetype": "float", "value": cell}
            )
            keys["numberrowsspanned"] = 1 + (row == 1 and column in merged)
            line.addElement(made := table.TableCell(**keys))
            made.addElement(text.P(text=str(cell)))
    book.spreadsheet.addElement(sheet)
    book.save(str(path))


@pytest.mark.parametrize("write", [as_xlsx, as_xls, as_ods])
def test_merged_cells_in_each_kind_of_workbook(tmp_path, write):
    write(path := tmp_path / f"book.{write.__name__[3:]}", [0, 1])
    found = tb.read_table(path, where={"kab": "bogor"})
    assert rows(found) == [[1, "Bogor", 2019, 155.5], [1, "Bogor", 2020, 102]]
    write(path, [0, 1, 3])
    with pytest.warns(tb.TbframeWarning, match="155.5 on line 2 is merged"):
        assert tb.read_table(path)["n"].sum() == 195.5


def test_a_label_written_once_above_its_rows(read):
    lines = "Kab,year,n|Bogor,2019,1|,2020,2|Depok,2019,3|,2020,4"
    with pytest.warns(tb.TbframeWarning, match=r"fill=\['Kab'\]"):
        read(lines, where={"Kab": "Bogor"})
    assert read(lines, where={"Kab": "Bogor"}, fill=["kab"])["n"].tolist() == [1, 2]


def test_a_vast_sheet_is_refused_before_it_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "year", 1
    book.save(tmp_path / "far.xlsx")
    as_ods(tmp_path / "small.ods", [0, 1])
    with (
        zipfile.ZipFile(tmp_path / "small.ods") as old,
        zipfile.ZipFile(tmp_path / "far.ods", "w") as new,
    ):
        for name in old.namelist():
            repeated = b'<table:table-row table:number-rows-repeated="900000000">'
            new.writestr(name, old.read(name).replace(b"<table:table-row>", repeated))
    for name in ("far.xlsx", "far.ods"):
        with pytest.raises(tb.InputError, match="limit of 50,000,000 cells"):
            tb.read_table(tmp_path / name)


def test_the_command_accounts_for_every_line(cli, tmp_path):
    lines = ["Kasus TB", "", "tahun;bulan;n", "(1);(2);(3)", "2021;Januari;1.200,5", "2021;Maret;7"]
    path = written(tmp_path, *lines, "Jumlah;;1.207,5", "Sumber: Dinkes")
    found = json.loads(cli("table", path, "--json").stdout)
    reasons = ["above the header", "empty", "column numbers", "a total", "a note"]
    assert [each["reason"] for each in found["dropped"]] == reasons
    assert [each["line"] for each in found["dropped"]] == [1, 2, 4, 7, 8] and found["rows"] == 2
    shown = cli("table", path, "-o", "clean.csv").stdout
    assert "header on line 3" in shown and "','" in shown and "2021-01-01 to 2021-03-01" in shown
    assert pd.read_csv("clean.csv")["n"].tolist() == [1200.5, 7]


@pytest.mark.parametrize(
    ("period", "weeks", "frequency"),
    [("week", "iso", "W-SUN"), ("week", "epidemiological", "W-SAT")]
    + [(name, "iso", name[0].upper()) for name in ("day", "month", "quarter", "year")],
)
def test_a_line_list_against_pandas(period, weeks, frequency):
    random = np.random.default_rng(0)
    onset = pd.Timestamp("2019-11-20") + pd.to_timedelta(random.integers(0, 600, 150), "D")
    cases = pd.DataFrame({"onset": onset, "Age": random.uniform(0, 60, 150)})
    bands = {"age": ["0-4", "5-14", "15+"]}
    found = tb.count_cases(cases, time="onset", period=period, by=bands, weeks=weeks)
    periods = onset.to_period(frequency)
    expected = pd.crosstab(periods, np.digitize(cases["Age"], [5, 15]))
    expected = expected.reindex(pd.period_range(periods.min(), periods.max()), fill_value=0)
    assert found["cases"].tolist() == expected.values.ravel().tolist()
    assert found["date"][::3].tolist() == expected.index.start_time.tolist()


def test_no_case_of_a_line_list_is_lost_without_a_word(cli, tmp_path):
    path = written(
        tmp_path, "day,sex", "2021-02-03,f", "2021-02-04,F", "2021-02-05,", ",m", "2020-01-01,m"
    )
    with pytest.warns(tb.TbframeWarning) as told:
        found = tb.count_cases(path, time="day", period="half-year", by="sex", start=2021, end=2021)
    assert found["cases"].tolist() == [2, 1, 0, 0] and found["sex"][:2].tolist() == ["f", "unknown"]
    assert len(told) == 3
    with pytest.raises(tb.InputError, match="too long for one month"):
        tb.count_cases(pd.DataFrame({"year": [2020]}), time="year", period="month")
    cli("table", path, "--time", "day", "--count", "year", "-o", "counts.csv")
    assert pd.read_csv("counts.csv")["cases"].tolist() == [1, 3]


def test_a_dash_among_counts(read):
    lines = "month;cases;place|1;2;-|2;-;Bogor|3;1;Depok"
    with pytest.warns(tb.TbframeWarning, match="dash in cases .* may mean zero"):
        assert rows(read(lines))[1] == [2, None, "Bogor"]
    assert rows(read(lines, dashes="zero"))[:2] == [[1, 2, "-"], [2, 0, "Bogor"]]
    assert rows(read(lines, dashes="missing"))[1][1] is None
    assert rows(read(lines + "|4;0;Depok"))[1][1] is None


def test_thousands_that_a_spreadsheet_took_for_decimals(read, tmp_path):
    lines = "tahun;kasus|2019;987|2020;10.412|2021;11.3|2022;12.051"
    with pytest.warns(tb.TbframeWarning, match="may once have been 10412"):
        read(lines)
    assert read(lines, decimal=".")["kasus"][1] == 10.412
    path = tmp_path / "stored.xlsx"
    pd.DataFrame({"tahun": [2020, 2021], "kasus": ["1.011.305", 10.412]}).to_excel(
        path, index=False
    )
    with pytest.warns(tb.TbframeWarning, match="may once have been 10412"):
        tb.read_table(path)


@pytest.mark.parametrize("share", ["%", "CNR"])
def test_a_number_beside_its_share_is_no_total(share, read):
    found = read(f"Kab;2020;;2021;|;Jumlah;{share};Jumlah;{share}|A;300;75;100;20|B;100;25;400;80")
    assert found["value"][found["group"] == "Jumlah"].sum() == 900


def test_surveillance_that_begins_and_ends_inside_a_period():
    cases = pd.DataFrame({"onset": pd.date_range("2021-01-01", "2021-04-30")})
    with pytest.warns(tb.TbframeWarning) as caught:
        found = tb.count_cases(
            cases, time="onset", period="month", start="2021-01-20", end="2021-04-10"
        )
    assert found["cases"].tolist() == [12, 28, 31, 10]
    said = [str(each.message) for each in caught]
    assert sum("only a part" in each for each in said) == 2 and "39 of 120" in said[-1]


def test_times_of_day_on_a_twelve_hour_clock(read):
    found = read("onset,n|1/31/2021 1:00 PM,1|2/1/2021 12:05 AM,1")["onset"]
    assert list(map(str, found)) == ["2021-01-31 13:00:00", "2021-02-01 00:05:00"]


def test_one_range_among_plain_numbers_needs_a_likelihood():
    data = pd.DataFrame({"time": [0, 0.5, 1], "x": [7, "1-4", 9]})
    with pytest.raises(tb.InputError, match=r"row 2.* is a range"):
        tb.fit(scalar("0", 5), data, observe={"x": "x"}, estimate={"x": (1, 20)})


def test_a_scenario_table_loses_nothing_in_silence(tmp_path):
    for heading, cell in (("gamma (1/yr)", "1/2"), ("gamma_rate", "0.6 (target)")):
        path = written(tmp_path, f"scenario,beta,{heading}", "a,1,1/16", f"b,2,{cell}")
        with pytest.raises(tb.InputError, match="named like 'gamma'"):
            tb.r0(sir(), parameters=tb.scenarios(path))
    with pytest.warns(tb.TbframeWarning, match="line 4 .* not a scenario"):
        tb.scenarios(written(tmp_path, "scenario,beta", "a,1", "b,2", "status quo: no change,"))


def test_dates_that_a_spreadsheet_has_swapped(tmp_path):
    cells = [pd.Timestamp("2021-05-01"), pd.Timestamp("2021-11-01"), "13/01/2021", "25/01/2021"]
    pd.DataFrame({"onset": cells, "id": range(4)}).to_excel(tmp_path / "list.xlsx", index=False)
    with pytest.warns(tb.TbframeWarning, match="swapped the day and month"):
        tb.read_table(tmp_path / "list.xlsx")


def test_a_line_list_dated_by_each_weeks_sunday():
    sundays = ["2021-01-03", "2021-01-03", "2021-01-10"]
    found = tb.count_cases(pd.DataFrame({"epiweek": sundays}), time="epiweek", period="week")
    assert rows(found) == [
        [pd.Timestamp(day), n] for day, n in zip(sundays[1:], (2, 1), strict=True)
    ]
    with pytest.warns(tb.TbframeWarning, match="every date is a Sunday"):
        tb.count_cases(pd.DataFrame({"date": sundays}), time="date", period="week")


def test_a_total_beside_quarters(read):
    lines = "Kab;2021;;;2022;;|;Q1;Q2;Total;Q1;Q2;Total|A;11;12;23;13;14;27|B;21;22;43;23;24;47"
    assert read(lines, totals=False)["value"].sum() == 140


def test_a_scenario_column_of_percentages(tmp_path):
    path = written(tmp_path, "scenario,beta,treatment rate", "a,1,6%", "b,2,60%")
    with pytest.warns(tb.TbframeWarning, match="sets nothing"):
        tb.r0(sir(), parameters=tb.scenarios(path))
