"""The pieces of a page. All text passes through `escape` here, and nowhere else is markup made."""

from __future__ import annotations

import base64
import io
import re
import unicodedata
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from tbframe.files import fill_template
from tbframe.model.printing import latex_name
from tbframe.reporting.parts import Caution, Code, Equations, Table, cell

_TOKEN = re.compile(r"\^[\d.]+|\d[\d.]*(?:e[+-]?\d+)?|[^\W\d]\w*|.", re.S)


def page(title: str, lead: Iterable[Any], sections: dict[str, list[Any]]) -> str:
    filled_ = {heading: parts for heading, parts in sections.items() if parts}
    links = " ".join(f'<a href="#s{i}">{escape(heading)}</a>' for i, heading in enumerate(filled_))
    body = [f"<h1>{escape(title)}</h1>", *map(_part, lead), f"<nav>{links}</nav>"]
    for index, (heading, parts) in enumerate(filled_.items()):
        body += [
            f'<h2 id="s{index}">{escape(heading)}</h2>',
            *(_part(part, heading) for part in parts),
        ]
    return fill_template(__package__, "report.html", title=escape(title), body="\n".join(body))


def _part(part: Any, heading: str = "") -> str:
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
                f'<p class="equation">{_typeset(line)}</p>' for line in text.split("\n")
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


def _typeset(line: str) -> str:
    """Plain text with Greek letters, subscripts and powers. Unlike MathML, it wraps on paper."""
    formula, _, remark = line.partition("   # ")
    words = "".join(_token(token) for token in _TOKEN.findall(formula))
    words = words.replace("·<wbr> =", "* =")
    return words + f" <small>({escape(remark)})</small>" * bool(remark)


def _token(token: str) -> str:
    if token[0] == "^" and token[1:]:
        return f"<sup>{token[1:]}</sup>"
    if costate := re.fullmatch(r"(d?)costate_(.+)", token):
        return f"{costate[1]}<i>λ</i><sub>{_token(costate[2])}</sub>"
    if not (
        parts := re.fullmatch(
            r"\\?([^\W\d]+?)(?:_\{(\w+)\})?", latex_name(token) if token.isidentifier() else ""
        )
    ):
        return {"*": "·<wbr>", "-": "−"}.get(token, escape(token))
    letter = parts[1]
    if len(letter) > 1:
        case = "CAPITAL" if letter[0].isupper() else "SMALL"
        spelt = letter.upper().removeprefix("VAR").replace("LAMBDA", "LAMDA")
        letter = "ϕ" if letter == "phi" else unicodedata.lookup(f"GREEK {case} LETTER {spelt}")
        letter = token if parts[1].startswith("var") and spelt != "PHI" else letter
    return f"<i>{escape(letter)}</i>" + f"<sub>{parts[2]}</sub>" * bool(
        parts[2] and letter != token
    )
