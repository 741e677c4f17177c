import pytest

import tbframe as tb
from common import ROOT, sir
from tbframe.reporting.parts import Table
from tbframe.reporting.presentations import PRESENTATIONS, presentation_of, summary_of
from tbframe.results.kinds import Kind, kind_of
from tbframe.results.storage import as_dataset

SAMPLES = {path.stem: path for path in sorted(ROOT.glob("tests/formats/*/*.nc"))}


def test_every_kind_has_a_presentation_and_a_saved_sample():
    sampled = {kind_of(tb.open_result(path)) for path in SAMPLES.values()}
    assert set(PRESENTATIONS) == set(Kind) == sampled - {None}


@pytest.mark.parametrize("name", SAMPLES)
def test_every_sample_has_a_summary_and_the_plot_that_its_row_names(name):
    result = tb.open_result(SAMPLES[name])
    assert any(isinstance(part, str) or part.rows for part in summary_of(result))
    assert presentation_of(result).plot in (None, *tb.plot.__all__)


def test_a_table_says_when_it_is_cut_short():
    result = tb.open_result(SAMPLES["projection"])
    table, note = summary_of(result)
    assert len(table.rows) == 40 and "first 40 rows" in note
    assert [type(part) for part in summary_of(result.head(3))] == [Table]


def test_an_array_that_was_sliced_or_renamed_is_a_table():
    indices = tb.r0_sensitivity(sir())
    for changed, value in (
        (indices.sel(parameter="gamma"), -1),
        (indices.rename("index"), 1),
        (tb.threshold(sir(), parameter="beta").rename("critical"), 0.25),
        (tb.effective_r(sir()).sel(time=0), 1.98),
    ):
        (table,) = summary_of(as_dataset(changed))
        assert table.rows[0][list(table.header).index(changed.name)] == pytest.approx(value)
        assert presentation_of(as_dataset(changed)).plot is None


def test_a_slice_keeps_its_label():
    for result in (
        tb.threshold(sir(), parameter="beta"),
        tb.r0_sensitivity(sir()),
        tb.effective_r(sir()),
    ):
        table, *_ = summary_of(as_dataset(result.assign_coords(district="Bogor")))
        assert table.rows[0][list(table.header).index("district")] == "Bogor"


def test_an_empty_selection_is_an_empty_table():
    for empty in (
        as_dataset(tb.effective_r(sir()).isel(time=slice(0))),
        tb.grid({"beta": [1.0, 2.0]}).isel(beta=slice(0)),
    ):
        (table,) = summary_of(empty)
        assert not table.rows and presentation_of(empty).plot is None
