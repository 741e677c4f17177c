"""The pieces of a page. Markup is made only here and in `mathml`, and all text is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from tbframe.files import fill_template
from tbframe.reporting.mathml import Typesetter
from tbframe.reporting.parts import Caution, Code, Equations, Table, cell


def page(
    title: str, lead: Iterable[Any], sections: dict[str, list[Any]], names: Iterable[str] = ()
) -> str:
    """`names` are those of the model whose equations the page shows."""
    typeset = Typesetter(names)
    filled_ = {heading: parts for heading, parts in sections.items() if parts}
    links = " ".join(f'<a href="#s{i}">{escape(heading)}</a>' for i, heading in enumerate(filled_))
    body = [
        f"<h1>{escape(title)}</h1>",
        *(_part(part, typeset) for part in lead),
        f"<nav>{links}</nav>",
    ]
    for index, (heading, parts) in enumerate(filled_.items()):
        body += [
            f'<h2 id="s{index}">{escape(heading)}</h2>',
            *(_part(part, typeset, heading) for part in parts),
        ]
    return fill_template(__package__, "report.html", title=escape(title), body="\n".join(body))


def _part(part: Any, typeset: Typesetter, heading: str = "") -> str:
    match part:
        case Figure():
            part.savefig(image := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
            data, width = (
                base64.b64encode(image.getvalue()).decode(),
                round(96 * part.get_figwidth()),
            )
            words = escape(part.get_suptitle() or heading)
            return f'<img src="data:image/png;base64,{data}" width="{width}" alt="{words}">'
        case pd.DataFrame():
            return _table(
                Table("", list(map(str, part.columns)), list(part.itertuples(index=False)))
            )
        case Table():
            return _table(part)
        case Code(text, ""):
            return f"<pre>{escape(text)}</pre>"
        case Code(text, title):
            return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"
        case Equations(text):
            return "\n".join(
                f'<p class="equation">{typeset(line)}</p>' for line in text.split("\n")
            )
        case Caution(text):
            return f'<p class="caution">{escape(text)}</p>'
    return f"<p>{escape(str(part))}</p>"


def _table(table: Table) -> str:
    if not (used := table.used()):
        return ""
    kinds = {index: ' class="number"' * table.numeric(index) for index in used}

    def row(tag: str, cells: Any) -> str:
        return (
            "<tr>"
            + "".join(f"<{tag}{kinds[i]}>{_breakable(cell(cells[i]))}</{tag}>" for i in used)
            + "</tr>"
        )

    title = f"<h3>{escape(table.title)}</h3>" * bool(table.title)
    rows = "\n".join(row("td", cells) for cells in table.rows)
    head = f"<thead>{row('th', table.header)}</thead>"
    return f'{title}<div class="wide"><table>{head}\n{rows}</table></div>'


def _breakable(text: str) -> str:
    return escape(text).replace("/", "/<wbr>").replace("*", "*<wbr>")
