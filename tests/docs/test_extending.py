"""What docs/architecture.md tells a contributor to add does work."""

import re
import shutil
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbframe as tb
from common import ROOT, scalar, sir
from tbframe.calibration.likelihoods import LIKELIHOODS
from tbframe.io.formats import FORMATS, Format

PAGE = (ROOT / "docs" / "architecture.md").read_text()
USE_HEUN = """
import numpy as np, tbframe as tb, tbframe._core, tbframe._core.solvers as solvers
solvers.__path__.append("tbframe/_core/solvers")
from tbframe._core.solvers import heun
tbframe._core.register(heun.METHOD)

model = tb.Model(compartments={"x": 1}, parameters={"k": 1}, equations={"x": "-k*x*(t < 1)"})
options, k = {"method": "heun", "dt": 0.25}, np.linspace(0.1, 1, 20)
exact = (1 - k / 4 + k**2 / 32) ** 4
stepper = tb.Stepper(model, **options)
stepper.advance(2)
swept = tb.sweep(model, output="a.nc", times=[2], parameters=tb.grid({"k": k}), **options)
run = tb.simulate(model, times=[2], **options)
found = [run["x"].item(), stepper.state["x"], *swept["x"].values[:, 0]]
np.testing.assert_allclose(found, [exact[-1], exact[-1], *exact], rtol=1e-14)
"""


@pytest.fixture
def page(monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)), vars(module))
    return module


@pytest.mark.slow
def test_a_method(tmp_path):
    """Only the new file is built, by the project's own setup.py."""
    shutil.copytree(ROOT / "ext", tmp_path / "ext", ignore=shutil.ignore_patterns("*.pyx"))
    shutil.copytree(tb.get_include(), tmp_path / "tbframe" / "include")
    code = re.search(r"^```cython\n(# (\S+)\n.*?)^```", PAGE, re.M | re.S)
    (tmp_path / code[2]).write_text(code[1])
    build = [sys.executable, ROOT / "setup.py", "build_ext", "--build-lib", "."]
    subprocess.run(build, cwd=tmp_path, check=True)
    subprocess.run([sys.executable, "-P", "-c", USE_HEUN], cwd=tmp_path, check=True)


def test_a_likelihood(page, monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "gamma", page.Gamma())
    seen = np.random.default_rng(0).gamma(5, 2, 30)
    model, table = scalar(0, end=30), pd.DataFrame({"time": range(30), "y": seen})
    fit = tb.fit(model, table, observe={"x": "y"}, estimate={"x": (1, 99)}, likelihood="gamma")
    shape, _, scale = stats.gamma.fit(seen, floc=0)
    found = fit["estimate"].item(), fit["noise"].item()
    assert found == pytest.approx((shape * scale, shape), rel=1e-4)


def test_a_file_format(page, monkeypatch, cli):
    monkeypatch.setitem(FORMATS, ".json", Format("page:write_json", "page:read_json"))
    tb.export(sir(), "sir.json")
    assert tb.load_model("sir.json") == sir() and "dS/dt" in cli("show", "sir.json").stdout
