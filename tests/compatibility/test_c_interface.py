import ctypes
import math
import subprocess
import sysconfig
from pathlib import Path

import pytest

import tbframe as tb
from common import ROOT

HEADERS = {"rebuilt": tb.get_include(), "built before": ROOT / "tests/formats/1/include"}


def compiled(name, headers, folder):
    source, library = Path(__file__).with_name(f"{name}.c"), folder / f"{name}.so"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", f"-I{headers}"]
    subprocess.run(
        ["cc", *flags, "-isystem", sysconfig.get_path("include"), source, "-o", library], check=True
    )
    return ctypes.PyDLL(library)


def test_the_core_reads_only_what_a_version_has(tmp_path):
    integrate, bad_call = compiled("versions", tb.get_include(), tmp_path).integrate, 8
    for kernel, job, method, shorter, outcome in [
        (0, 0, 0, True, 0),
        (1, 1, 0, False, 0),
        (2, 2, 0, False, 0),
        (3, 1, 0, False, bad_call),
        (1, 3, 0, False, bad_call),
        (2, 2, 2, False, bad_call),  # The implicit method, on a kernel with no Jacobian.
        (1, 1, 99, False, bad_call),
    ]:
        x = ctypes.c_double(1)
        assert integrate(kernel, job, method, shorter, ctypes.byref(x)) == outcome
        assert x.value == pytest.approx(1 if outcome else math.exp(-1))


@pytest.mark.parametrize("headers", HEADERS.values(), ids=HEADERS)
def test_a_program_written_for_release_1(headers, tmp_path, capfd):
    assert compiled("caller", headers, tmp_path).run_all() == 0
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
