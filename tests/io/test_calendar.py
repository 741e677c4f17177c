"""Times as health offices write them. Ten cases come each day, so a count shows its period."""

import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import tbframe as tb
from common import counting, daily_rate, scalar, written
from tbframe.model.calendar import dates_of, years_of

QUARTERS, MONTHS, WEEKS = (900, 910, 920), (310, 280, 310), (70, 70, 70)


def first_day(fit):
    return str(dates_of(fit["data_time"].values[0]))[:10]


def table(tmp_path, heading, cells, counts):
    rows = (f"{cell};{count}" for cell, count in zip(cells.split("|"), counts, strict=True))
    return written(tmp_path, f"{heading};cases", *rows)


@pytest.mark.parametrize(
    ("heading", "cells", "counts", "first"),
    [
        ("period", "2020-W52|2020-W53|2021-W01", WEEKS, "2020-12-21"),
        ("period", "2021W1|2021W2|2021W9", WEEKS, "2021-01-04"),
        ("period", "Minggu ke-1 2021|Minggu ke-2 2021|Minggu ke-3 2021", WEEKS, "2021-01-04"),
        ("period", "SE 53/2014|SE 01/2015|SE 02/2015", WEEKS, "2014-12-28"),
        ("period", "2021-S01|2021-S02|2021-S03", WEEKS, "2021-01-04"),
        ("period", "202111|202112|202113", WEEKS, "2021-03-15"),
        ("epiweek", "202101|202102|202103", WEEKS, "2021-01-03"),
        ("iso_week", "2020-01|2020-02|2020-03", WEEKS, "2019-12-30"),
        ("week ending", "2021-01-09|2021-01-16|2021-01-23", WEEKS, "2021-01-03"),
        ("period", "2021 Q1|2021 Q2|2021 Q3", QUARTERS, "2021-01-01"),
        ("period", "Q1-21|Q2-21|Q4-21", QUARTERS, "2021-01-01"),
        ("period", "TW I 2021|TW II 2021|Triwulan III Tahun 2021", QUARTERS, "2021-01-01"),
        ("period", "1er trimestre 2021|2e trimestre 2021|T3 2021", QUARTERS, "2021-01-01"),
        ("period", "Jan-Mar 2021|Apr-Jun 2021|Okt-Des 2021", QUARTERS, "2021-01-01"),
        ("period", "2021-01|2021-04|2021-07", QUARTERS, "2021-01-01"),
        ("triwulan", "2021-1|2021-2|2021-3", QUARTERS, "2021-01-01"),
        ("quarter", "2021.1|2021.2|2021.3", QUARTERS, "2021-01-01"),
        ("triwulan", "1/2021|2/2021|3/2021", QUARTERS, "2021-01-01"),
        ("quarter ending", "Mar-21|Jun-21|Sep-21", QUARTERS, "2021-01-01"),
        ("week attended", "2021-01-09|2021-01-16|2021-01-23", WEEKS, "2021-01-09"),
        ("SE", "2021-01|2021-02|2021-03", WEEKS, "2021-01-03"),
        ("w/e", "2021-01-09|2021-01-16|2021-01-23", WEEKS, "2021-01-03"),
        ("quarter", "20211|20212|20213", QUARTERS, "2021-01-01"),
        ("period", "2021 H1|2021-S2|Semester I 2024", (1810, 1840, 1820), "2021-01-01"),
        ("period", "2021-01-01|2021-07-01|2022-01-01", (1810, 1840, 1810), "2021-01-01"),
        ("period", "202012|202101|202102", (310, 310, 280), "2020-12-01"),
        ("bulan", "202101|202102|202103", MONTHS, "2021-01-01"),
        ("period", "Jan-21|Feb-21|Mar-21", MONTHS, "2021-01-01"),
        ("period", "Januari 2021|Pebruari 2021|Agustus 2021", MONTHS, "2021-01-01"),
        ("period", "janv. 2021|février 2021|août 2021", MONTHS, "2021-01-01"),
        ("period", "enero de 2021|feb 2021|diciembre de 2021", MONTHS, "2021-01-01"),
        ("period", "janeiro/2021|fev/21|março de 2021", MONTHS, "2021-01-01"),
        ("period", "20210104|20210111|20210118", WEEKS, "2021-01-04"),
        ("period", "3 Mei 2021|10 Mei 2021|17 Mei 2021", WEEKS, "2021-05-03"),
        ("tahun", "2019|2020*|2021 (provisional)", (3650, 3660, 3650), "2019-01-01"),
    ],
)
def test_periods(tmp_path, heading, cells, counts, first):
    path = table(tmp_path, heading, cells, counts)
    for source in (path, pd.read_csv(path, sep=";", dtype={heading: str})):
        found = daily_rate(source, heading)
        np.testing.assert_allclose(found["fitted"], counts, rtol=1e-6)
        assert found["estimate"].item() == pytest.approx(10) and first_day(found) == first


@pytest.mark.parametrize(
    ("heading", "cells", "counts", "doubt", "settled", "first"),
    [
        ("when", "202101|202102|202103", MONTHS, "could be a week", {"period": "month"}, "01-01"),
        ("when", "202101|202102|202103", WEEKS, "could be a week", {"period": "week"}, "01-04"),
        ("when", "2021-1|2021-2|2021-3", QUARTERS, "a quarter", {"period": "quarter"}, "01-01"),
        ("when", "2019|2020|2021", (3650, 3660, 3650), "as a year", {"period": "year"}, "01-01"),
        ("week", "2026-01|2026-02|2026-03", WEEKS, "ISO", {"weeks": "epidemiological"}, "01-04"),
        (
            "year",
            "2019/20|2020-21|FY2022",
            (3660, 3650, 3650),
            "July",
            {"fiscal_start": 4},
            "04-01",
        ),
        (
            "when",
            "2010-11|2011-12|2012-13",
            (3650, 3660, 3650),
            "July",
            {"fiscal_start": 7},
            "07-01",
        ),
        (
            "when",
            "Q1 FY22|Q2 2021/22|Q4 FY2022",
            (910, 920, 900),
            "July",
            {"fiscal_start": 4},
            "04-01",
        ),
    ],
)
def test_what_could_be_misread_is_asked(tmp_path, heading, cells, counts, doubt, settled, first):
    path = table(tmp_path, heading, cells, counts)
    with pytest.warns(tb.TbframeWarning, match=doubt):
        daily_rate(path, heading)
    found = daily_rate(path, heading, **settled)
    assert found["estimate"].item() == pytest.approx(10) and first_day(found)[5:] == first


@pytest.mark.parametrize(("period", "begins"), [("week", [0, 7, 14]), ("quarter", [0, 90, 181])])
def test_period_says_that_what_looks_like_months_is_not(tmp_path, period, begins):
    path = table(tmp_path, "when", "2021-01|2021-02|2021-03", WEEKS)
    assert daily_rate(path, "when", period=period)["begin"].values.tolist() == begins


@pytest.mark.parametrize("cells", ["Jan 31|Feb 28|Mar 31", "21-03-21|21-03-22|21-03-23"])
def test_two_digits_that_may_be_no_year(tmp_path, cells):
    with pytest.warns(tb.TbframeWarning, match="year"):
        tb.read_table(table(tmp_path, "when", cells, WEEKS))


def test_numbered_weeks_are_not_days(tmp_path):
    with pytest.warns(tb.TbframeWarning, match="each week is taken as 7 of them"):
        found = daily_rate(table(tmp_path, "week", "1|2|3", WEEKS), "week")
    assert found["estimate"].item() == pytest.approx(10) and found["begin"][0] == 0


@pytest.mark.parametrize(
    ("headings", "cells", "counts"),
    [
        ("tahun;bulan", "2021;1|2021;2|2021;3", MONTHS),
        ("mois;année", "janvier;2021|février;2021|mai;2021", MONTHS),
        ("year;quarter", "2021;I|2021;Q2|2021;4", QUARTERS),
        ("tahun;triwulan;bulan", "2021;1;1|2021;1;2|2021;3;7", MONTHS),
        ("year;week", "2021;51|2021;52|2022;1", WEEKS),
        ("year;month;day", "2021;2;21|2021;2;28|2021;3;7", WEEKS),
        ("year;part", "2020;|2021;Semester I|2021;Semester II", (3660, 1810, 1840)),
    ],
)
def test_a_time_over_several_columns(tmp_path, headings, cells, counts):
    found = daily_rate(table(tmp_path, headings, cells, counts), headings.split(";"))
    assert found["estimate"].item() == pytest.approx(10) and found["sum_of_squares"] < 1e-6


@pytest.mark.parametrize(
    ("headings", "time", "cells", "message"),
    [
        ("when", "when", "2021 Q1|2021 Q5", "row 2.*no quarter 5"),
        ("when", "when", "2021-W52|2021-W53", "row 2.*no iso week 53"),
        ("month", "month", "2021.09|2021.10", "1 or 10"),
        ("when", "when", "2021-S2|2021-S3", "weeks or half-years"),
        ("when", "when", "Oct-Nov 2020|Dec-Feb 2021", "two years"),
        ("year;part", ["year", "part"], "2021;1|2022;2", "months, weeks or quarters"),
        ("when", "when", "2021 Q1|soon", "row 2: 'soon'"),
        ("when", "when", "2021-01-01|2021-02-30", "row 2.*not a"),
        ("month", "month", "January|February", "no year"),
        ("year;month", "year", "2021;1|2021;2", "list both columns"),
        ("year;month;week", ["year", "month", "week"], "2021;1;1|2021;2;1", "row 2.*not within"),
    ],
)
def test_what_is_no_time_is_refused(tmp_path, headings, time, cells, message):
    with pytest.raises(tb.InputError, match=message):
        daily_rate(table(tmp_path, headings, cells, (1, 1)), time)


@pytest.mark.parametrize("frequency", ["D", "W", "W-SAT", "M", "Q", "Q-MAR", "Y"])
@pytest.mark.parametrize("unit", ["day", "month", "year"])
def test_equal_spans_of_days_are_equal_spans_of_time(frequency, unit):
    periods = pd.period_range("2021-01-20", periods=3 if frequency == "Y" else 7, freq=frequency)
    days = ((periods + 1).start_time - periods.start_time).days
    found = daily_rate(pd.DataFrame({"when": periods, "cases": 10 * days}), "when", unit)
    np.testing.assert_allclose(found["fitted"], 10 * days, rtol=1e-6)


def test_every_day_comes_back_from_its_decimal_year():
    days = np.arange("1899-12-01", "2101-02-01", dtype="M8[D]")
    assert (dates_of(years_of(days)) == days).all()
    assert years_of(np.datetime64("2020-07-02")) == 2020.5


def test_dates_on_a_model_with_no_unit():
    dated = pd.DataFrame({"date": pd.date_range("2021", periods=3, freq="MS"), "cases": MONTHS})
    model = counting("year").replace(time={"end": 5})
    with pytest.warns(tb.TbframeWarning, match="taken to be a year"):
        tb.fit(model, dated, observe={"n": "cases"}, estimate={"r": (0, 99)})


DAYS = pd.to_datetime(["2021-03-01", "2021-03-11"])
RAMP = scalar("k", parameters={"k": 0}).replace(
    time={"end": 30, "unit": "day", "origin": datetime.date(2021, 2, 27)}
)


@pytest.mark.parametrize(
    "series",
    [
        pd.Series([1, 3], [2, 12]),
        pd.Series([3, 1], DAYS[::-1]),
        pd.Series([1, 3], DAYS.to_period("D")),
        {"times": [day.date() for day in DAYS], "values": [1, 3]},
        {"values": pd.Series([1, 3], DAYS), "interpolation": "linear"},
    ],
)
def test_a_series_from_pandas(series, tmp_path):
    exact = 2 * 1 + 10 * 2 + 3 * 3
    stepper = tb.Stepper(RAMP)
    stepper.parameters["k"] = series
    stepper.advance(15)
    assert stepper.state["x"] == pytest.approx(exact)
    for model in (
        RAMP.with_values(parameters={"k": series}),
        RAMP.replace(parameters={"k": series}),
    ):
        assert tb.simulate(model, times=[15])["x"].item() == pytest.approx(exact)
    run = tb.simulate(RAMP, parameters={"k": series}, times=["2021-03-01", "2021-03-14"])
    tb.save(run, tmp_path / "run.nc")
    again = tb.open_result(tmp_path / "run.nc")
    np.testing.assert_allclose(again["x"], [2, exact])
    assert again["time"].values.tolist() == [2, 15] and again["date"][0] == DAYS[0]
    (line,) = tb.plot.trajectories(again).axes[0].lines
    assert line.get_xydata()[0, 0] == date2num(DAYS[0])


def test_a_column_of_a_table_as_a_series(tmp_path, cli):
    path = written(tmp_path, "land;year;k", "A;2001;1", "A;2003;3", "B;2001;9")
    model = RAMP.replace(time={"start": 2000, "end": 2005, "unit": "year"})
    keys = {"column": "K", "where": {"land": "A"}}
    frame = tb.read_table(path, where={"land": "A"})
    for series in ({"table": path} | keys, {"table": frame} | keys, frame.set_index("year")["k"]):
        assert tb.simulate(model, parameters={"k": series})["x"][-1] == pytest.approx(1 + 4 + 6)
    with pytest.raises(tb.InputError, match="set_index"):
        tb.simulate(model, parameters={"k": frame["k"]})
    with pytest.raises(tb.InputError, match="2001 follows 2001"):
        tb.simulate(model, parameters={"k": {"table": path, "column": "k"}})


def test_a_fit_its_series_and_later_runs_share_one_origin():
    model = counting("day").replace(
        parameters={"r": 1, "k": 1}, outputs={"n": {"cumulative": "r*k"}}
    )
    doubling = {"times": ["2020-06-01", "2021-02-01"], "values": [1, 2], "interpolation": "step"}
    data = pd.DataFrame({"date": ["2021-01", "2021-02"], "cases": [310, 560]})
    options = {"observe": {"n": "cases"}, "estimate": {"r": (0, 99)}, "likelihood": "poisson"}
    fit = tb.fit(model, data, parameters={"k": doubling}, **options)
    run = tb.simulate(model, parameters=fit, times=pd.to_datetime(["2021-03-01"]))
    assert run["n"].item() == pytest.approx(870)
    with pytest.warns(tb.TbframeWarning, match="time 0 is 2020-06-01"):
        tb.simulate(model, parameters={"k": doubling})
    with pytest.raises(tb.ModelError, match="origin"):
        model.with_values(parameters={"k": pd.Series([1, 2], DAYS)})


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Quarter", "Mar-21|Jun-21|Sep-21"),
        ("Triwulan", "Maret 2021|Juni 2021|September 2021"),
        ("Quarter ending (from register)", "Mar-21|Jun-21|Sep-21"),
        ("quarter", "202103|202106|202109"),
        ("year;quarter", "2021;March|2021;June|2021;September"),
        ("year;period", "2021;March quarter|2021;June quarter|2021;September quarter"),
        ("period", "March quarter 2021|June quarter 2021|September quarter 2021"),
        ("year;quarter", "2021;January|2021;April|2021;July"),
    ],
)
def test_a_quarter_named_by_one_of_its_months(heading, cells, tmp_path):
    fit = daily_rate(table(tmp_path, heading, cells, QUARTERS), heading.split(";"))
    assert fit["estimate"].item() == pytest.approx(10) and first_day(fit) == "2021-01-01"


@pytest.mark.parametrize(
    "heading",
    [
        "akhir minggu",
        "fin de semaine",
        "week to",
        "WE",
        "fecha_fin",
        "date de fin",
        "Week Ends",
        "last day of week",
        "semana terminada",
    ],
)
def test_weeks_that_end_on_their_dates(heading, tmp_path):
    fit = daily_rate(table(tmp_path, heading, "2021-01-10|2021-01-17|2021-01-24", WEEKS), heading)
    assert first_day(fit) == "2021-01-04"


RESTARTING = [*pd.date_range("2021-11-12", "2021-12-31", freq="7D"), pd.Timestamp("2022-01-01")]


@pytest.mark.parametrize(
    ("heading", "times", "keys", "message"),
    [
        ("date", RESTARTING, {}, "shortest gap"),
        ("date", RESTARTING, {"period": "week"}, "overlap"),
        ("date", pd.bdate_range("2021-01-04", periods=15), {}, "weekend"),
        ("date", ["Mar-21", "Jun-21", "Sep-21"], {}, "'quarter ending'"),
        ("triwulan", pd.date_range("2021", periods=4, freq="MS"), {}, "heading says quarter"),
        ("month", ["January 2019", "January 2020"], {}, "heading says month"),
        ("week", ["2021-01-04", "2021-01-18"], {}, "heading says week"),
        ("month", [202103, 202106, 202109], {"period": "quarter"}, "'quarter ending'"),
        (
            "date",
            [
                *pd.date_range("2021", periods=28),
                *pd.date_range("2021-01-29", periods=9, freq="7D"),
            ],
            {},
            "a run of rows",
        ),
        ("month", ["2021-01-15", "2021-02-15"], {}, "run from its date"),
        ("Treatment start quarter", ["2021-03-31", "2021-06-30"], {}, "last day of a month"),
        ("Week beginning (ends Sunday)", ["2021-01-04", "2021-01-11"], {}, "both a start"),
        ("day_end", [7, 14, 21], {}, "speaks of an end"),
        ("end_date", ["2020-01-01", "2021-01-01"], {}, "first of a month"),
        ("Fin Year", [2019, 2020], {}, "calendar years"),
        ("day", [1, 2, 3], {}, "number from 0"),
        ("periode", [2021.1, 2021.2, 2021.3], {}, "could number quarters"),
        ("periode", [2021.01, 2021.02, 2021.03], {}, "could number months"),
        ("year", [2020, 2021], {"fiscal_start": 4}, "calendar years"),
        ("period", ["2021 Q1", "2021 Q2"], {"fiscal_start": 10}, "calendar years"),
        ("Year ending June", [2020, 2021], {}, "calendar years"),
    ],
)
def test_periods_that_may_be_others(heading, times, keys, message):
    with pytest.warns(tb.TbframeWarning, match=message):
        daily_rate(pd.DataFrame({heading: times, "cases": 70}), heading, **keys)


def test_years_given_as_plain_numbers_draw_a_warning():
    model = scalar("a", parameters={"a": 1}, infected=["x"])
    model = model.replace(time={"unit": "year", "origin": 2015, "end": 10})
    series = {"times": [2015, 2025], "values": [1, 3]}
    labelled = pd.Series([1, 3], pd.Index([2015, 2025], name="time")).to_xarray()
    for call in (
        lambda: tb.simulate(model, parameters={"a": series}),
        lambda: tb.simulate(model, parameters={"a": labelled}),
        lambda: tb.simulate(model, times=[2015, 2020]),
        lambda: model.with_values(parameters={"a": series}),
    ):
        with pytest.warns(tb.TbframeWarning, match="2015 is read as the model's own time"):
            call()


def test_steps_dated_at_the_ends_of_periods_draw_a_warning():
    model = scalar("a", parameters={"a": 1}).replace(
        time={"start": 2015, "end": 2018, "unit": "yr"}
    )
    values = pd.Series([1, 2, 3], pd.date_range("2015", periods=3, freq="YE"))
    with pytest.warns(tb.TbframeWarning, match="seem to end periods"):
        tb.simulate(model, parameters={"a": {"values": values, "interpolation": "step"}})


@pytest.mark.parametrize(
    ("heading", "cells", "counts", "keys", "first"),
    [
        (
            "year;month ending",
            "2021;Mar|2021;Jun|2021;Sep",
            QUARTERS,
            {"period": "quarter"},
            "2021-01",
        ),
        ("year;quarter ending", "2021;Feb|2021;May|2021;Aug", (900, 920, 920), {}, "2020-12"),
        ("fiscal year;fiscal month", "2021;1|2021;2", (310, 300), {"fiscal_start": 10}, "2020-10"),
    ],
)
def test_a_heading_of_the_second_column_is_heeded(heading, cells, counts, keys, first, tmp_path):
    fit = daily_rate(table(tmp_path, heading, cells, counts), heading.split(";"), **keys)
    assert fit["estimate"].item() == pytest.approx(10) and first_day(fit) == f"{first}-01"


@pytest.mark.parametrize(
    ("lines", "time", "message"),
    [
        ("year,quarter,cases|2019,Q1,900|2020,Q1,910", "year", "'quarter' names parts"),
        ("year,cases|2019,3650|2020*,1820|*January to June only", "year", "says .*January to June"),
        ("Kasus s.d. Juni 2020|year,cases|2019,3650|2020,1820", "year", "says 'Kasus s.d. Juni"),
        ("Cases up to Q2 2020|year,cases|2019,3650|2020,1820", "year", "up to Q2"),
        ("year,cases,note|2019,3650,|2020,1820,YTD", "year", "says 'YTD'"),
        ("year,cases|2019,3650|2020*,1510|* to 31 May", "year", "says '. to 31 May"),
        ("year,cases,note|2019,3650,|2020,1820,Jan-Jun only", "year", "Jan-Jun only"),
        ("year,month,cases|2021,Mar,900|2021,Jun,910|2021,Sep,920", ["year", "month"], "apart"),
        ("year,cases|2020,700|2021*,750|*January-September only", "year", "January-Sept"),
        ("year,cases|2016,5|2017,9|Note: 2016 is July-December only", "year", "July-Dec"),
        ("s.d. bulan,cases|Jan 2021,310|Feb 2021,590", "s.d. bulan", "running total"),
        ("year,cases|2020,9|2021*,9|* January to June only; extracted in 2022", "year", "to June"),
        ("year,cases|2020,9|2021*,9|* Q1-Q3 only", "year", "Q1-Q3"),
        ("year,cases|2020,9|2021*,9|* as of 30 September 2021", "year", "as of"),
        ("year,cases|2019,3|2020,9|* 2019 is Sept. - Dec. only" + "|Note: a b" * 9, "year", "Sept"),
        ("s.d. tanggal,cases|2021-01-31,310|2021-02-28,590", "s.d. tanggal", "running total"),
        ("Per 100 000 population to June 2020|year,cases|2019,9|2020,9", "year", "to June"),
        ("year,cases|2019,9|2020,9|* Six months only. 2021 is to come", "year", "Six months"),
        ("year,cases|2019,9|2020,9|* 2020 sampai dengan November", "year", "November"),
        ("year,cases|2019,9|2020,9|* 2020 data to Nov. 2021 to come", "year", "to Nov"),
        ("year,cases|2019,9|2020,4|* 2020 is provisional 2022 update", "year", "provisional"),
        ("Prison population as of 30 November 2020|year,cases|2019,9|2020,9", "year", "Prison"),
        ('year,cases|2019,9|2020,9|"* 2020 data to June, 2021 to come"', "year", "to June"),
        ("year,cases|2019,9|2020,9|* Data as of 30/06/2020", "year", "30/06"),
        ("year,cases|2019,9|2020,9|* Data as of 2020-11-30", "year", "11-30"),
        ("Data as of,30/06/2020|year,cases|2019,9|2020,9", "year", "30/06"),
        ("year,cases|2019,9|2020,9|* as at 30/11/20", "year", "30/11"),
        ("year,cases|2019,9|2020,9|* 01/01/2019-30/11/2020", "year", "30/11"),
        ("year,cases|2019,9|2020,4|* Datos al 30/06/2020", "year", "30/06"),
        ("year,cases|2019,9|2020,9|* 2020: weeks 1-48", "year", "weeks"),
        ("year,cases|2019,9|2020,9|* 2020 s.d. minggu ke-48", "year", "minggu"),
        ("year,cases|2019,9|2020,9|* 2020: 11 months", "year", "11 months"),
        ("sd bulan,cases|Jan 2021,310|Feb 2021,590", "sd bulan", "running total"),
        ("year,cases|2018,5|2019,9|* 2018: Jul. to Dec. only", "year", "Jul. to Dec"),
        ("from,to,cases|2019-01-01,2019-12-31,9|2020-01-01,2020-06-30,4", ["from", "to"], "only"),
    ],
)
def test_what_says_that_a_year_is_partial(lines, time, message, tmp_path):
    with pytest.warns(tb.TbframeWarning, match=message):
        daily_rate(written(tmp_path, *lines.split("|")), time)


def test_counts_that_all_look_like_thousands(tmp_path):
    path = written(tmp_path, "year;cases", "2019;10.412", "2020;9.871", "2021;11.3")
    keys = {"observe": {"n": "cases"}, "estimate": {"r": (0, 99)}, "profiles": False}
    with pytest.warns(tb.TbframeWarning, match="may once have been 10412"):
        tb.fit(counting(), path, **keys)
    tb.fit(counting(), tb.read_table(path, decimal="."), **keys)


def test_a_series_of_quarters_named_by_their_last_months(tmp_path):
    model = scalar("a", parameters={"a": 1}).replace(time={"unit": "day", "origin": "2021-01-01"})
    path = written(tmp_path, "quarter,v", "Mar-21,1", "Jun-21,2", "Sep-21,3")
    series = {"table": path, "column": "v", "time": "quarter"}
    assert tb.simulate(model, times=[90], parameters={"a": series})["x"] == pytest.approx(135)
    with pytest.raises(tb.InputError, match="too long for one month"):
        tb.count_cases(path, time="quarter", period="month")


def test_a_week_of_a_month_is_no_day(tmp_path):
    weeks = "Minggu I Januari 2021|Minggu II Januari 2021|Minggu III Januari 2021"
    with pytest.raises(tb.InputError, match="is not a time"):
        daily_rate(table(tmp_path, "periode", weeks, WEEKS), "periode")
    sundays = "Minggu, 3 Januari 2021|Minggu, 10 Januari 2021|Minggu, 17 Januari 2021"
    assert first_day(daily_rate(table(tmp_path, "date", sundays, WEEKS), "date")) == "2021-01-03"


def test_a_series_of_months_that_may_end_quarters():
    model = scalar("a", parameters={"a": 1}).replace(time={"unit": "day", "origin": "2021-01-01"})
    series = {"times": ["Mar-21", "Jun-21", "Sep-21"], "values": [1, 2, 3]}
    with pytest.warns(tb.TbframeWarning, match="taken to begin in the month named"):
        tb.simulate(model, times=[90], parameters={"a": series})


@pytest.mark.parametrize(
    "note",
    [
        "as of 05-Mar-2024. May change",
        "as of 5 Mar. 2024 and final",
        "as of 05/03/2024",
        "as of 2024-03-05",
        "data to 31/12/2020",
        "weeks 1-52",
        "Population as of 1 July",
    ],
)
def test_a_note_beside_whole_years_draws_no_warning(note, tmp_path):
    path = written(tmp_path, "year,cases", "2019,3650", "2020,3660", f"Note: {note}")
    assert daily_rate(path, "year")["estimate"].item() == pytest.approx(10)
    lines = ("Financial year to 30 June", "year,cases", "2019/20,3660", "2020/21,3650")
    fit = daily_rate(written(tmp_path, *lines), "year", fiscal_start=7)
    assert fit["estimate"].item() == pytest.approx(10)


def decay(table, **keys):
    """Exact data for I = 1000*exp(-t/200) in days from 2021, and for its running total of exits."""
    model = tb.Model(
        time={"unit": "day", "origin": "2021-01-01"},
        compartments={"I": 1},
        equations={"I": "-I/200"},
        outputs={"left": {"cumulative": "I/200"}},
    )
    observe = {table.columns[1]: {"column": table.columns[1], **keys}}
    options = {"estimate": {"I": (1, 1e4)}, "starts": 1, "profiles": False}
    return tb.fit(model, table, time=table.columns[0], observe=observe, **options)[
        "estimate"
    ].item()


@pytest.mark.parametrize(
    "cells", [["2021 Q1", "2021 Q2", "2021 Q3"], ["Mar-21", "Jun-21", "Sep-21"]]
)
def test_stocks_and_running_totals_at_the_ends_of_periods(cells):
    stock = 1000 * np.exp(-np.array([90, 181, 273]) / 200)
    assert decay(pd.DataFrame({"quarter ending": cells, "I": stock})) == pytest.approx(1000)
    running = pd.DataFrame({"s.d. triwulan": cells, "left": 1000 - stock})
    assert decay(running, period=0) == pytest.approx(1000)
    with pytest.warns(tb.TbframeWarning, match="at the start of its period"):
        decay(running.rename(columns={"s.d. triwulan": "period"}), period=0)


def test_a_period_in_model_time_ends_where_its_heading_says():
    exits = -1000 * np.diff(np.exp(-np.array([0, 14, 28]) / 200))
    table = pd.DataFrame({"fortnight ending": ["2021-01-14", "2021-01-28"], "left": exits})
    assert decay(table, period=14) == pytest.approx(1000)


def test_exact_dates_of_a_series_stay_where_they_are():
    model = scalar("a", parameters={"a": 1}).replace(time={"unit": "day", "origin": "2020-03-01"})
    days = pd.date_range("2020-03-01", periods=3, freq="3MS", name="end_date")
    run = tb.simulate(model, times=days, parameters={"a": pd.Series([1, 2, 3], days)})
    np.testing.assert_allclose(run["x"], [0, 1.5 * 92, 4 * 92])


def test_stocks_that_may_be_for_the_ends_of_years(tmp_path):
    stock = 1000 * np.exp(-np.array([365, 730, 1095]) / 200)
    with pytest.warns(tb.TbframeWarning, match="start of its period"):
        decay(pd.DataFrame({"Year (December 31st)": [2021, 2022, 2023], "I": stock}))
    lines = (
        "On treatment at quarter end. Printed 2024",
        "quarter,I",
        "2021 Q1,900",
        "2021 Q2,600",
        "2021 Q3,400",
    )
    with pytest.warns(tb.TbframeWarning, match="says 'On treatment at quarter end"):
        decay(tb.read_table(written(tmp_path, *lines)))
    days = ["2021-12-31", "2022-12-31", "2023-12-31"]
    assert decay(pd.DataFrame({"year ending": days, "I": stock})) == pytest.approx(1000)
    with pytest.warns(tb.TbframeWarning, match="never starts again"):
        decay(pd.DataFrame({"year ending": days, "left": [900, 100, 950]}), period=0)


def test_headings_that_do_and_do_not_suggest_a_running_total():
    months = ["Jan 2021", "Feb 2021", "Mar 2021"]
    with pytest.warns(tb.TbframeWarning, match="running total"):
        daily_rate(
            pd.DataFrame({"month": months, "cum_cases": MONTHS}), "month", column="cum_cases"
        )
    daily_rate(pd.DataFrame({"month": months, "0 s.d. 14": MONTHS}), "month", column="0 s.d. 14")


def test_a_start_late_in_a_month_is_no_end():
    table = pd.DataFrame({"start_date": ["2021-03-29", "2021-06-28"], "cases": 910})
    for period in (91, "quarter"):
        assert first_day(daily_rate(table, "start_date", period=period)) == "2021-03-29"


def test_fin_before_an_english_unit_is_financial():
    table = pd.DataFrame({"Fin Quarter": ["2021-04-01", "2021-07-01"], "cases": [910, 920]})
    assert first_day(daily_rate(table, "Fin Quarter")) == "2021-04-01"
