"""Compares the results of `workloads.py` with those of another commit, to the bit.

    make same-bits AGAINST=8e5815a

The other commit is built in a temporary folder, and runs with this environment's libraries.
"""

import contextlib
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).parents[2]


def digests(value, place):
    """The place of each array or text in a result, with its count of numbers and its hash."""
    if isinstance(value, xr.DataArray):
        value = value.to_dataset().assign_attrs(value.attrs)
    if isinstance(value, xr.Dataset):
        variables = {name: (v.dims, v.values, v.attrs) for name, v in value.variables.items()}
        # The versions of tbframe may differ.
        value = variables | {f"@{k}": v for k, v in value.attrs.items() if k != "versions"}
    if isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from digests(item, f"{place}/{key}")
    elif (array := np.asarray(value)).dtype.kind in "biuf":
        data = np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array
        text = f"{array.dtype}{array.shape}{hashlib.sha256(data.tobytes()).hexdigest()[:16]}"
        yield place, (array.size, text)
    else:
        yield place, (0, repr(array.tolist()))


def record(path):
    import workloads

    warnings.simplefilter("ignore")
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case in workloads.CASES:
            for index, result in enumerate(case()):
                found.update(digests(result, f"{case.__name__} {index}"))
    path.write_text(json.dumps({"source": workloads.tb.__file__, "digests": found}))


def compare(theirs, ours):
    assert theirs["source"] != ours["source"], "both sides ran the same code"
    before, now = theirs["digests"], ours["digests"]
    changed = [place for place in before | now if before.get(place) != now.get(place)]
    for place in changed[:40]:
        print(f"{place}: {before.get(place)!s:.300}\n{'':>{len(place)}}  {now.get(place)!s:.300}")
    results = len({place.partition("/")[0] for place in before})
    numbers = sum(count for count, _ in before.values())
    print(f"{results:,} results, {len(before):,} arrays and texts, {numbers:,} numbers:", end=" ")
    print(f"{len(changed):,} differ" if changed else "all the same")
    return bool(changed)


def main(commit):
    with tempfile.TemporaryDirectory() as folder:
        source, site, records = Path(folder, "source"), Path(folder, "site"), []
        subprocess.run(["git", "clone", "-q", ROOT, source], check=True)
        subprocess.run(["git", "checkout", "-q", commit], cwd=source, check=True)
        install = ["install", "-q", "--no-deps", "--target", site, source]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        for name, path in (("theirs", str(site)), ("ours", "")):
            command = [sys.executable, __file__, "--record", Path(folder, f"{name}.json")]
            fixed = {"PYTHONPATH": path, "PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1"}
            records.append(subprocess.Popen(command, env=os.environ | fixed))
        if any([process.wait() for process in records]):  # noqa: C419 (wait for both)
            return "a workload failed"
        return compare(*(json.loads(process.args[-1].read_text()) for process in records))


if __name__ == "__main__":
    sys.exit(record(Path(sys.argv[2])) if sys.argv[1] == "--record" else main(sys.argv[1]))
