"""A model as an FMI 2.0 unit, for Model Exchange and Co-Simulation."""

from __future__ import annotations

import math
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import Any

from tbframe._version import __version__
from tbframe.compiler.c99 import literal
from tbframe.errors import TbframeError, optional, warn
from tbframe.files import fill_template, replacing
from tbframe.io.c.writer import CSource, array
from tbframe.io.names import element, identifier, xml_text
from tbframe.model.model import Model


def write_fmu(model: Model, path: Path) -> None:
    with replacing(path) as draft:
        _write_archive(model, draft, path.stem)


def _write_archive(model: Model, path: Path, stem: str) -> None:
    fmpy, code, name = optional("fmpy", "fmi", "An FMU"), CSource(model), identifier(stem)
    g, time = code.system.graph, model.time
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii((__version__, model.to_toml())))}}}"
    computed = [node not in g.leaves for node in code.system.initial]
    known: dict[str, Any] = {**model.parameters, **model.controls}
    entries = [known[owner] for owner, _ in code.values]
    data = array("static const char computed", map(int, computed))
    data += array(
        "static const double ranges", (literal(x) for e in entries for x in (e.min, e.max))
    )
    window = literal((1 if time.end is None else time.end - time.start) / 256)
    source, header = code.files("model")
    files: dict[str, Any] = {
        "modelDescription.xml": _description(code, name, guid, computed),
        "sources/fmu.c": fill_template(__package__, "fmu.c", guid=guid, window=window, data=data),
        "sources/model.c": source,
        "sources/model.h": header,
    }
    if binary := _compiled(files, Path(fmpy.__path__[0], "c-code")):
        files[f"binaries/{fmpy.platform}/{name}{fmpy.sharedLibraryExtension}"] = binary
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in files.items():
            archive.writestr(member, content)


def _compiled(files: dict[str, str], headers: Path) -> bytes | None:
    named = shlex.split(os.environ.get("CC", ""))
    found = [named] if named else [["cc"], ["gcc"], ["clang"]]
    if not (compiler := next((each for each in found if shutil.which(each[0])), None)):
        warn(
            "no C compiler was found, so the FMU holds sources and no binary. Install gcc or "
            "clang, or set CC, and export it again."
        )
        return None
    with tempfile.TemporaryDirectory() as folder:
        for member, content in files.items():
            Path(folder, Path(member).name).write_text(content, "utf-8")
        level = "-O2" if len(files["sources/model.c"]) < 500_000 else "-O0"
        flags = [
            "-std=c99",
            level,
            "-shared",
            *["-fPIC", "-fvisibility=hidden"] * (sys.platform != "win32"),
        ]
        command = [*compiler, *flags, f"-I{headers}", "fmu.c", "-o", "fmu.bin", "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise TbframeError(
                f"{compiler[0]} failed; set CC to a C99 compiler.\n{done.stderr[-1000:]}"
            )
        return Path(folder, "fmu.bin").read_bytes()


def _description(code: CSource, name: str, guid: str, computed: list[bool]) -> str:
    model, system, count = code.model, code.system, len(code.states)
    root = element(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=model.name or name,
        guid=guid,
        description=model.description,
        generationTool=f"tbframe {__version__}",
        numberOfEventIndicators=0,
    )
    for kind, more in (
        ("ModelExchange", {}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": True}),
    ):
        interface = element(
            root,
            kind,
            "",
            modelIdentifier=name,
            canNotUseMemoryManagementFunctions=True,
            canGetAndSetFMUstate=True,
            **more,
        )
        element(element(interface, "SourceFiles"), "File", name="fmu.c")
    element(
        root,
        "DefaultExperiment",
        startTime=model.time.start,
        stopTime="" if model.time.end is None else model.time.end,
        tolerance=1e-9,
    )
    variables = element(root, "ModelVariables")
    entries: dict[str, Any] = {
        **model.outputs,
        **model.compartments,
        **model.parameters,
        **model.controls,
    }
    used = set[str]()

    def add(owner: str, label: str, real: dict[str, Any], **kinds: Any) -> int:
        while (label := " ".join(label.split())) in used:
            label += "'"  # An output may report a parameter under that parameter's name.
        used.add(label)
        words = entries[owner].description
        made = element(
            variables,
            "ScalarVariable",
            name=label,
            valueReference=len(variables),
            description=words,
            **kinds,
        )
        element(made, "Real", **real)
        return len(variables)

    outputs, unknown = [], []
    for (owner, label), node, calculated in zip(code.states, system.initial, computed, strict=True):
        start = {} if calculated else {"start": system.defaults[system.graph.leaves[node][1]]}
        outputs.append(
            add(
                owner,
                label,
                start,
                causality="output",
                initial="calculated" if calculated else "exact",
            )
        )
        unknown += outputs[-1:] * calculated
    rates = [
        add(owner, f"der({label})", {"derivative": i})
        for i, (owner, label) in enumerate(code.states, 1)
    ]
    for (owner, label), row in zip(code.values, code.rows, strict=True):
        bounds = {
            key: x for key in ("min", "max") if math.isfinite(x := getattr(entries[owner], key))
        }
        kinds = {"causality": "parameter", "variability": "tunable"}
        add(
            owner,
            label,
            {"start": system.defaults[row], **bounds},
            **({"causality": "input"} if owner in model.controls else kinds),
        )
    outputs += [add(owner, label, {}, causality="output") for owner, label in code.outputs]
    structure = element(root, "ModelStructure")
    for tag, indices in (
        ("Outputs", outputs),
        ("Derivatives", rates),
        ("InitialUnknowns", unknown + rates + outputs[count:]),
    ):
        group = element(structure, tag)
        for index in indices:
            element(group, "Unknown", index=index)
    return xml_text(root)
