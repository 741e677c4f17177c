"""A model as a C99 source file and its header, from the same program as the native kernel."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tbframe.compiler.c99 import definition, literal
from tbframe.compiler.lowering import lower_model
from tbframe.compiler.program import Program
from tbframe.errors import InputError
from tbframe.files import fill_template, replacing, write_text
from tbframe.io.names import Identifiers, c_string, identifier
from tbframe.model.events import event_listing
from tbframe.model.model import Model
from tbframe.model.tables import element_labels


def array(declaration: str, items: Iterable[Any]) -> str:
    """With a zero at the end, since C has no empty arrays."""
    body = textwrap.fill(
        ", ".join([*map(str, items), "0"]),
        100,
        initial_indent="    ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return f"{declaration}[] = {{\n{body}\n}};\n"


class CSource:
    """`states`, `values` and `outputs` hold (name, label) for each element, in order."""

    def __init__(self, model: Model) -> None:
        if model.events:
            raise InputError(
                f"{model.name} has {event_listing(model)}, and neither C nor an FMU can carry "
                "events. Export it as SBML, or run it from your program through a Stepper."
            )
        self.model = model
        self.system = system = lower_model(model)
        self.program = Program(system)

        def elements(names: Iterable[str]) -> list[tuple[str, str]]:
            return [(name, label) for name in names for label in element_labels(model, name)]

        self.states = elements(model.states)
        self.outputs = elements(name for name in model.outputs if name not in model.states)
        self.values, self.rows = list[tuple[str, str]](), list[int]()
        for name in (*model.parameters, *model.controls):
            for each, node in zip(elements([name]), system.nodes(name), strict=True):
                if system.graph.leaves.get(node, ("", 0))[0] == "p":
                    self.values.append(each)
                    self.rows.append(system.graph.leaves[node][1])

    def files(self, stem: str) -> tuple[str, str]:
        """The source and the header, whose public names begin with the stem."""
        program, tables, prefix = self.program, self.system.tables, identifier(stem)
        sizes = {"states": len(self.states), "values": len(self.values), "prefix": prefix}
        indices, data = "", f"const char {prefix}_name[] = {c_string(self.model.name[:1000])};\n"
        for letter, kind, items in (
            ("X", "state", self.states),
            ("P", "value", self.values),
            ("Y", "output", self.outputs),
        ):
            labels = [label for _, label in items]
            unique = Identifiers(labels)
            if labels:
                indices += (
                    "enum {\n"
                    + ",\n".join(f"    {prefix}_{letter}_{unique(x)}" for x in labels)
                    + "\n};\n"
                )
            listed = "".join(f"    {c_string(label)},\n" for label in labels)
            data += f"const char *const {prefix}_{kind}_names[] = {{\n{listed}    0\n}};\n"
        data += array("static const double constants", map(literal, program.template))
        data += array("static const int value_rows", self.rows)
        data += array(
            "static const int table_starts",
            itertools.accumulate((len(t.times) for t in tables), initial=0),
        )
        data += array(
            "static const double knot_times", (literal(x) for t in tables for x in t.times)
        )
        data += array(
            "static const int knot_rows", (program.row_of[k] for t in tables for k in t.knots)
        )
        names = ("setup", "segment", "watch", "initial", "rhs", "observe", "jvp")
        source = fill_template(
            __package__,
            "model.c",
            header=f"{stem}.h",
            rows=program.rows,
            slots=program.first_slot,
            tables=len(tables),
            watched=len(program.switches.watched),
            data=data,
            functions="\n".join(definition(name, program.function(name)) for name in names),
            **sizes,
        )
        start = literal(self.model.time.start)
        return source, fill_template(
            __package__, "model.h", outputs=len(self.outputs), indices=indices, start=start, **sizes
        )


def write_c(model: Model, path: Path) -> None:
    """The source, and a header of the same name beside it."""
    if re.search(r"[\"'\\\x00-\x1f]|\?\?", path.stem):
        raise InputError(f"C cannot include a header called {path.stem!r}; rename it")
    source, header = CSource(model).files(path.stem)
    with replacing(path) as draft:
        draft.write_text(source, "utf-8")
        write_text(path.with_suffix(".h"), header)
