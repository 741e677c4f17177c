import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tbframe as tb
from common import EXAMPLES, scalar, sir

BETA = xr.DataArray([0.4, 0.6], coords={"case": ["=low", "high"]})


@pytest.mark.parametrize("unit", ["day", "days", "years"])
def test_plain_xarray_reads_the_same_numbers(unit, tmp_path):
    run = tb.simulate(sir(time={"end": 9, "unit": unit}), parameters={"beta": BETA})
    tb.save(run, tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as plain:
        xr.testing.assert_identical(plain, run)
    xr.testing.assert_identical(tb.open_result(tmp_path / "run.nc"), run)
    assert json.loads(run.attrs["versions"])["tbframe"] == tb.__version__


def test_strata_dates_and_greek_names_survive(tmp_path):
    dated = xr.DataArray([1.0, 2], coords={"day": pd.date_range("2020", periods=2)})
    for run in (
        tb.simulate(tb.load_model(EXAMPLES / "age-structured.toml")),
        tb.simulate(scalar(1, outputs={"ϕ": "x", "φ": "2*x"})),
        tb.simulate(sir(), parameters={"beta": dated}),
    ):
        tb.save(run, tmp_path / "run.nc")
        xr.testing.assert_identical(tb.open_result(tmp_path / "run.nc"), run)


def test_a_saved_result_runs_again(tmp_path):
    run = tb.simulate(sir(), parameters={"beta": 0.9}, initial={"I": 3})
    tb.save(run, tmp_path / "run.nc")
    assert tb.simulate(tb.load_model(tmp_path / "run.nc")).equals(run)
    tb.save(tb.simulate(sir(), parameters={"beta": BETA}), tmp_path / "batch.nc")
    with pytest.warns(tb.TbframeWarning, match="beta"):
        tb.load_model(tmp_path / "batch.nc")


def test_csv_is_exact_and_holds_no_formula(tmp_path):
    run = tb.simulate(sir(), times=[0, 7], parameters={"beta": BETA})
    tb.save(run, tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv", converters={"I": float})
    assert table["case"].tolist() == ["'=low", "'=low", "high", "high"]
    assert np.array_equal(table["I"], run["I"].values.ravel())
    assert table["beta"].tolist() == [0.4, 0.4, 0.6, 0.6]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    run = tb.simulate(sir())
    tb.save(run, tmp_path / "run.nc")
    with pytest.raises(tb.InputError, match=r"run\.nc"):
        tb.save(run.assign_attrs(bad=object()), tmp_path / "run.nc")
    assert tb.open_result(tmp_path / "run.nc").identical(run)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_bad_paths_and_foreign_files(tmp_path):
    run = tb.simulate(sir())
    for name, message in (("none/run.nc", "no folder"), ("run.xyz", "suffix")):
        with pytest.raises(tb.InputError, match=message):
            tb.save(run, tmp_path / name)
    (tmp_path / "text.nc").write_text("hello")
    run.drop_attrs().to_netcdf(tmp_path / "other.nc")
    tb.save(run.assign_attrs(tbframe_format=99), tmp_path / "new.nc")
    for name, message in (
        ("text", "cannot open"),
        ("other", "not a tbframe"),
        ("new", "format 99"),
    ):
        with pytest.raises(tb.InputError, match=message):
            tb.open_result(tmp_path / f"{name}.nc")
