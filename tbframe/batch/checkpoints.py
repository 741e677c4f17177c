"""The finished parts of a sweep: a folder beside its output, until they become that one file."""

from __future__ import annotations

import errno
import json
import math
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from tbframe._version import __version__
from tbframe.errors import InputError, warn
from tbframe.files import replacing, write_text
from tbframe.results import netcdf
from tbframe.solve.diagnostics import Diagnostic, Diagnostics
from tbframe.solve.specification import NUMERICS, SimulationSpec, Variable

_MANIFEST = "sweep.json"


class Checkpoints:
    """Every file is written and then renamed, so a kill leaves each part whole or absent."""

    def __init__(self, output: Path) -> None:
        self.output, self.folder = output, output.with_name(output.name + ".parts")

    @contextmanager
    def opened(self, spec: SimulationSpec, identity: dict[str, str], size: int) -> Iterator[None]:
        """Holds the folder against a second sweep. Parts already there keep their `size`."""
        try:
            self.folder.mkdir(exist_ok=True)
            with (self.folder / "lock").open("w") as lock:
                self._hold(lock)
                self._resume(spec, identity, size)
                yield
        except OSError as error:
            raise InputError(f"cannot write in {self.folder}: {error.strerror or error}") from error

    def _hold(self, lock: Any) -> None:
        if os.name == "posix":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(f"another sweep is writing {self.output}") from None

    def _resume(self, spec: SimulationSpec, identity: dict[str, str], size: int) -> None:
        manifest = self.folder / _MANIFEST
        for draft in self.folder.glob(".*.tmp"):
            draft.unlink()
        if not any(self.folder.glob("*.npz")):
            made_by = {"version of tbframe": __version__, "numerics": NUMERICS}
            write_text(manifest, json.dumps(identity | made_by | {"size": size}))
        remedy = f"Run it as it was, choose another output, or delete {self.folder}."
        try:
            saved = json.loads(manifest.read_text())
            self.size = int(saved["size"])
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(f"{manifest} is missing or damaged; delete {self.folder}") from None
        for key, value in identity.items():
            if saved.get(key) != value:
                raise InputError(
                    f"an unfinished sweep to {self.output} has a different {key}. {remedy}"
                )
        if not spec.unchanged_since(saved.get("numerics", 1)):  # Release 1 did not record it.
            parts = list(self.folder.glob("*.npz"))
            warn(
                f"the {len(parts):,} saved parts of {self.output} came from another version of the "
                "solver, so they are computed again, and the file will not mix the two"
            )
            for path in parts:
                path.unlink()
            self._resume(spec, identity, size)

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:011d}.npz"

    def put(self, first: int, arrays: list[Any], diagnostics: Diagnostics) -> None:
        with replacing(self._path(first)) as draft, draft.open("wb") as file:
            # The key is part of the saved format.
            np.savez(file, *arrays, concerns=json.dumps(diagnostics))

    def get(self, first: int) -> tuple[list[Any], Diagnostics] | None:
        """A part, or None if it is missing or fails its checksum."""
        try:
            with self._path(first).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                arrays = [saved[f"arr_{index}"] for index in range(len(saved) - 1)]
                diagnostics = json.loads(saved["concerns"].item())
                return arrays, {
                    kind: Diagnostic(*diagnostic) for kind, diagnostic in diagnostics.items()
                }
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def check_room(self, needed: int) -> None:
        held = sum(path.stat().st_size for path in self.folder.glob("*.npz"))
        if needed - held > (free := shutil.disk_usage(self.folder).free):
            if not held:
                self.remove()
            raise InputError(
                f"the sweep needs {(needed - held) / 1e9:,.2f} GB of disk for its parts and its "
                f"output, and {free / 1e9:,.2f} GB is free. Keep fewer variables, or summaries."
            )

    def assemble(self, frame: xr.Dataset, variables: list[Variable], sizes: dict[str, int]) -> None:
        """Write the output: the frame's labels and provenance, then each part in its place."""
        shape = tuple(sizes.values())
        with replacing(self.output, self.folder) as draft:
            try:
                netcdf.write(frame, draft)
                with netCDF4.Dataset(draft, "a") as file:
                    for dim in sizes.keys() - file.dimensions.keys():
                        file.createDimension(dim, sizes[dim])
                    targets = [
                        netcdf.create(file, v.name, (*sizes, *v.dims), v.dtype, v.attrs)
                        for v in variables
                    ]
                    for first in range(0, math.prod(shape), self.size):
                        if (part := self.get(first)) is None:
                            raise InputError(f"{self._path(first)} is damaged; run the sweep again")
                        for target, array in zip(targets, part[0], strict=True):
                            _place(target, shape, first, array)
            except RuntimeError as error:  # How netCDF reports a full disk.
                raise InputError(f"cannot write {self.output}: {error}") from error

    def remove(self) -> None:
        """The manifest goes last, so that parts are never left without it."""
        for pattern in ("*.npz", ".*.tmp", _MANIFEST, "lock"):
            for path in self.folder.glob(pattern):
                path.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()


def _place(target: Any, shape: tuple[int, ...], first: int, array: Any) -> None:
    """Write consecutive runs, in row-major order, as a few rectangular blocks."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while len(array):
        axis = next(
            a for a, stride in enumerate(strides) if not first % stride and stride <= len(array)
        )
        index = np.unravel_index(first, shape)
        count = min(len(array) // strides[axis], shape[axis] - int(index[axis]))
        runs = count * strides[axis]
        block = array[:runs].reshape(count, *shape[axis + 1 :], *array.shape[1:])
        target[(*index[:axis], slice(index[axis], index[axis] + count))] = block
        first, array = first + runs, array[runs:]
