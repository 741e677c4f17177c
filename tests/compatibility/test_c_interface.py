import ctypes
import math
import subprocess
import sysconfig
from pathlib import Path

import pytest

import tbframe as tb
from common import ROOT

HEADERS = {"rebuilt": tb.get_include(), "built before": ROOT / "tests/formats/1/include"}


@pytest.mark.parametrize("headers", HEADERS.values(), ids=HEADERS)
def test_a_program_written_for_release_1(headers, tmp_path, capfd):
    source, library = Path(__file__).with_name("caller.c"), tmp_path / "caller.so"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", f"-I{headers}"]
    subprocess.run(
        ["cc", *flags, "-isystem", sysconfig.get_path("include"), source, "-o", library], check=True
    )
    assert ctypes.PyDLL(library).run_all() == 0
    lines = (line.split() for line in capfd.readouterr().out.splitlines())
    printed = {name: list(map(float, numbers)) for name, *numbers in lines}
    rk4_step = sum((-0.5) ** k / math.factorial(k) for k in range(5))
    assert printed == {
        "adaptive": pytest.approx([0, math.exp(-1), math.exp(-2), 2 * math.exp(-0.5)], rel=1e-8),
        "reports": [0, 1, 2],
        "rk4": pytest.approx([0, rk4_step**4, 4], rel=1e-14),
        "cancelled": [1],
        "refused": [1],
        "auto": pytest.approx([0, math.exp(-1)]),
        "implicit": pytest.approx([0, math.exp(-1)]),
    }
