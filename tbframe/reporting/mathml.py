"""Equations as presentation MathML, which browsers typeset with no script and no download."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from html import escape

from tbframe.errors import ModelError
from tbframe.model.expressions import COMPARISONS, Call, Chain, Expr, Name, Number, parse_formula
from tbframe.model.printing import ATOM, COMPARISON, PRODUCT, SUM, binding, number_text, subscripted

_MARKS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
# As LaTeX draws them. The other Greek letters have one form each.
_GREEK = {"phi": "ϕ", "varphi": "φ", "epsilon": "ϵ", "varepsilon": "ε"}
_GREEK |= {"vartheta": "ϑ", "varrho": "ϱ", "varsigma": "ς"}
_LABELS = re.compile(r"\[([^\]]*)\]")


class Typesetter:
    """For one model, whose `names` it never draws alike and never takes for anything else."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._names = set(names)
        self._uses = Counter(map(_symbol, self._names))

    def __call__(self, line: str) -> str:
        """A line such as "dS/dt = mu*N - beta*S*I/N   # remark", or else its plain text."""
        try:
            return _Line(line, self).markup()
        except ModelError:
            return escape(line)

    def name(self, name: str) -> str:
        """As a letter with a subscript where that is unambiguous, and otherwise as it is spelt."""
        shown, own = _symbol(name), name in self._names
        if not own and (parts := re.fullmatch(r"costate_(.+)", name)):
            shown = _tag("msub", _leaf("mi", "λ"), self.name(parts[1]))
        if not own and (parts := re.fullmatch(r"multiplier_([\d_]+)", name)):
            shown = _tag("msub", _leaf("mi", "ν"), _leaf("mn", parts[1].replace("_", ",")))
        return _leaf("mi", name) if self._uses[shown] > own else shown


def _tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def _leaf(name: str, text: str) -> str:
    return _tag(name, escape(text))


def _mark(text: str, form: str = "infix") -> str:
    return f'<mo form="{form}">{escape(_MARKS.get(text, text))}</mo>'


def _fenced(body: str, fences: str = "()") -> str:
    stretchy = "true" if "<mfrac>" in body or "<mtable>" in body else "false"
    marks = zip(("prefix", "postfix"), fences, strict=True)
    left, right = (f'<mo form="{form}" stretchy="{stretchy}">{mark}</mo>' for form, mark in marks)
    return _tag("mrow", left, body, right)


def _joined(parts: Iterable[str], mark: str) -> str:
    return _tag("mrow", _mark(mark).join(parts))


def _word(word: str) -> str:
    case = "CAPITAL" if word[0].isupper() else "SMALL"
    if len(word) > 1 and subscripted(word) == (word, ""):
        spelt = word.upper().replace("LAMBDA", "LAMDA")
        word = _GREEK.get(word) or unicodedata.lookup(f"GREEK {case} LETTER {spelt}")
    return _leaf("mn" if word.isdigit() else "mi", word)


def _symbol(name: str) -> str:
    if not (split := subscripted(name)):
        return _leaf("mi", name)
    return _tag("msub", *map(_word, split)) if split[1] else _word(split[0])


def _signed(tree: Expr) -> bool:
    """Whether it is a negation, or a product that is drawn with one in front."""
    if isinstance(tree, Chain):
        return all(op == "*" for op, _ in tree.terms[1:]) and _signed(tree.terms[0][1])
    return isinstance(tree, Call) and tree.function == "neg"


class _Line:
    def __init__(self, line: str, typesetter: Typesetter) -> None:
        self.typesetter = typesetter
        # An element such as k[<15] is no name to the parser, so a word stands in for its labels.
        self.stand_in = "labels"
        while self.stand_in in line:
            self.stand_in += "x"
        self.labels: list[str] = []
        formula, _, self.remark = _LABELS.sub(self._hidden, line).partition("   # ")
        self.left, _, self.right = formula.partition(" = ")

    def _hidden(self, element: re.Match[str]) -> str:
        self.labels.append(element[1])
        return f"{self.stand_in}{len(self.labels) - 1}"

    def markup(self) -> str:
        """Browsers never break a `math` element, so each term of a sum has one of its own."""
        pieces = [self._left() + _mark("="), *self._terms(parse_formula(self.right))]
        markup = "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)
        return markup + f" <small>({escape(self.remark)})</small>" * bool(self.remark)

    def _terms(self, tree: Expr) -> list[str]:
        """Each term of a sum with its sign. Anything else is one term."""
        terms = tree.terms if isinstance(tree, Chain) and tree.is_sum else (("+", tree),)
        rest = (_mark(sign) + self._shown(term, PRODUCT) for sign, term in terms[1:])
        return [self._shown(terms[0][1], SUM), *rest]

    def _left(self) -> str:
        if parts := re.fullmatch(r"d(\w+)/d(\w+)", self.left):
            d = _leaf("mi", "d" if parts[2] == "t" else "∂")
            return _tag("mfrac", *(_tag("mrow", d, self._name(name)) for name in parts.groups()))
        if parts := re.fullmatch(r"(\w+)\*", self.left):
            return _tag("msup", self._name(parts[1]), _leaf("mo", "∗"))
        if parts := re.fullmatch(r"(\w+)\(end\)", self.left):
            return self._name(parts[1]) + _fenced(_leaf("mtext", "end"))
        return self._shown(parse_formula(self.left))

    def _name(self, name: str) -> str:
        if parts := re.fullmatch(rf"(\w+){self.stand_in}(\d+)(_0)?", name):
            labels = _leaf("mtext", f"[{self.labels[int(parts[2])]}]")
            return _tag("mrow", self.typesetter.name(parts[1] + (parts[3] or "")), labels)
        if self.stand_in in name:
            raise ModelError("these brackets hold no labels")
        return self.typesetter.name(name)

    def _shown(self, tree: Expr, least: int = COMPARISON) -> str:
        """`least` is the loosest binding that needs no brackets here."""
        body = self._bare(tree)
        return _fenced(body) if (SUM if _signed(tree) else binding(tree)) < least else body

    def _bare(self, tree: Expr) -> str:
        match tree:
            case Number(value):
                digits, _, exponent = number_text(value).partition("e")
                if not exponent:
                    return _leaf("mn", digits)
                power = _tag("msup", _leaf("mn", "10"), _leaf("mn", str(int(exponent))))
                return _joined([_leaf("mn", digits), power.replace("-", "−")], "×")
            case Name(name):
                return self._name(name)
            case Chain() if tree.is_sum:
                return _tag("mrow", *self._terms(tree))
            case Chain(terms):
                above, below = ([term for op, term in terms if op == side] for side in "*/")
                if not below:
                    return self._product(above)
                return _tag("mfrac", self._product(above), self._product(below))
        return self._call(tree)

    def _product(self, factors: list[Expr]) -> str:
        first, *rest = factors
        head = self._shown(first, PRODUCT if rest and not _signed(first) else COMPARISON)
        return _joined([head, *(self._shown(factor, PRODUCT) for factor in rest)], "⋅")

    def _call(self, call: Call) -> str:
        match call:
            case Call("neg", (operand,)):
                return _tag("mrow", _mark("-", "prefix"), self._shown(operand, PRODUCT))
            case Call("^", (base, power)):
                scientific = isinstance(base, Number) and "e" in number_text(base.value)
                shown = _fenced(self._bare(base)) if scientific else self._shown(base, ATOM)
                return _tag("msup", shown, self._shown(power))
            case Call("sqrt", (operand,)):
                return _tag("msqrt", self._shown(operand))
            case Call(function, (operand,)) if function in _FENCES:
                return _fenced(self._shown(operand), _FENCES[function])
            case Call(function, (left, right)) if function in COMPARISONS:
                return _joined([self._shown(left, SUM), self._shown(right, SUM)], function)
            case Call("where", (test, then, otherwise)):
                condition = _tag("mrow", _leaf("mtext", "if\xa0"), self._shown(test))
                cases = (
                    (self._shown(then), condition),
                    (self._shown(otherwise), _leaf("mtext", "otherwise")),
                )
                rows = (_tag("mtr", *(_tag("mtd", cell) for cell in case)) for case in cases)
                return _fenced(_tag("mtable", *rows), "{}")
        arguments = _joined(map(self._shown, call.args), ",")
        return _tag("mrow", _leaf("mi", call.function), _fenced(arguments))
