"""One data set, in every layout, language and file type, gives one fit."""

import calendar
import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import get_month_names
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tbframe as tb
from common import scalar, written

MODEL = scalar("g*x", 1, parameters={"g": 0.1}, outputs={"n": {"cumulative": "x"}}).replace(
    time={"end": 9, "unit": "year"}
)
ROMAN = ("I", "II", "III", "IV")


def fit(table, time, column="cases"):
    options = {"estimate": {"g": (-2, 2), "x": (1, 1e6)}, "starts": 1, "profiles": False}
    options |= {"observe": {"n": column}, "likelihood": "poisson", "initial": {"x": 2e4}}
    return tb.fit(MODEL, table, time=time, **options)["estimate"].values


def layouts(rows, language):
    """Each as its lines, its time columns, its column of counts, and any options for reading."""
    month = get_month_names("wide", locale=language)
    for heading, write in (
        ("period", lambda y, q: f"{y} Q{q}"),
        ("period", lambda y, q: f"Triwulan {ROMAN[q - 1]} {y}"),
        ("period", lambda y, q: f"{month[3 * q - 2]}-{month[3 * q]} {y}"),
        ("period", lambda y, q: f"{month[3 * q - 2]} {y}"),
        ("period", lambda y, q: f"{calendar.month_abbr[3 * q - 2]}-{y % 100:02}"),
        ("trimestre", lambda y, q: f"{y}-{q}"),
        ("date", lambda y, q: f"{calendar.monthrange(y, 3 * q)[1]}/{3 * q}/{y}"),
    ):
        yield (
            [f"{heading};cases", *(f"{write(y, q)};{n}" for y, q, n in rows)],
            heading,
            "cases",
            {},
        )
    total, last = sum(n for *_, n in rows), rows[-1][0]
    cells = [
        f"{y}{'*' * (y == last)};{q};{n:,} [1-9.999.999]".replace(",", ".") for y, q, n in rows
    ]
    lines = [
        "Kasus",
        "",
        "tahun;triwulan;cases",
        "(1);(2);(3)",
        *cells,
        f"Jumlah;;{total}",
        "Sumber: x",
    ]
    yield lines, ["tahun", "triwulan"], "cases", {}
    header = [
        "Kab;" + ";".join(str(y) * (q == 1) for y, q, _ in rows) + ";Jumlah",
        ";" + ";".join(f"TW {ROMAN[q - 1]}" for _, q, _ in rows) + ";",
    ]
    line = ";".join(str(n) for *_, n in rows) + f";{total}"
    where = {"where": {"kab": "bogor"}}
    yield [*header, f"Bogor;{line}", f"Jumlah;{line}"], ["year", "period"], "value", where
    across = "Kab;" + ";".join(f"{y}Q{q}" for y, q, _ in rows) + ";Total"
    yield [across, f"Bogor;{line}"], "period", "value", {"periods": True}


@settings(max_examples=5, deadline=None, suppress_health_check=list(HealthCheck), derandomize=True)
@given(
    st.integers(1990, 2030),
    st.lists(st.integers(3000, 6000), min_size=8, max_size=8),
    st.sampled_from(["en", "id", "fr", "es", "pt"]),
)
def test_one_fit(tmp_path, year, counts, language):
    rows = [(year + index // 4, index % 4 + 1, n) for index, n in enumerate(counts)]
    days = [datetime.date(y, 3 * q - 2, 1) for y, q, _ in rows]
    expected = pytest.approx(fit(pd.DataFrame({"date": days, "cases": counts}), "date"), rel=1e-9)
    for lines, time, column, options in layouts(rows, language):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the total on line")
            table = tb.read_table(written(tmp_path, *lines), **options)
        assert fit(table, time, column) == expected, lines

    book = openpyxl.Workbook()
    for row in (("year", "quarter", "cases"), *rows):
        book.active.append(row)
    for cells in ("A2:A5", "A6:A9"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    assert fit(tmp_path / "book.xlsx", ["year", "quarter"]) == expected

    random = np.random.default_rng(0)
    onsets = np.repeat(np.array(days, "M8[D]"), counts) + random.integers(0, 90, sum(counts))
    line_list = pd.DataFrame({"onset": random.permutation(onsets)})
    assert fit(tb.count_cases(line_list, time="onset", period="quarter"), "date") == expected
