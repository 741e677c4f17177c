"""Writes a function of LLVM IR from Python arithmetic, on vectors of any width."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_INTEGER = {"fadd": "add", "fsub": "sub", "fmul": "mul"}


def vector(element: str, width: int) -> str:
    """The type that has `width` of these elements. At a width of one it is a plain scalar."""
    return element if width == 1 else f"<{width} x {element}>"


def literal(value: float, element: str, width: int) -> str:
    """A constant that has this value in every lane."""
    text = "0x" + struct.pack(">d", value).hex() if element == "double" else str(value)
    return text if width == 1 else f"splat ({element} {text})"


def intrinsic_name(name: str, width: int) -> str:
    return f"llvm.{name}.f64" if width == 1 else f"llvm.{name}.v{width}f64"


def heading(result: str, name: str, arguments: str, width: int) -> str:
    """The start of a function. LLVM would otherwise spill vectors across cache lines."""
    aligned = "" if width == 1 else " alignstack(64)"
    return f"define {result} @{name}({arguments}) nounwind{aligned} {{\nentry:"


def declaration(name: str, kind: str, arity: int) -> str:
    return f"declare {kind} @{name}({', '.join([kind] * arity)}) nounwind"


@dataclass(frozen=True)
class Value:
    """A double, an integer or a truth value in each lane. Each operator writes one instruction."""

    code: Builder
    name: str
    element: str

    def __str__(self) -> str:
        return f"{vector(self.element, self.code.width)} {self.name}"

    def like(self, other: Value | float) -> Value:
        return other if isinstance(other, Value) else self.code.constant(other, self.element)

    def apply(self, op: str, other: Value | float, element: str = "") -> Value:
        op = op if self.element == "double" else _INTEGER.get(op, op)
        return self.code.emit(f"{op} {self}, {self.like(other).name}", element or self.element)

    def cast(self, op: str, element: str) -> Value:
        return self.code.emit(f"{op} {self} to {vector(element, self.code.width)}", element)

    def test(self, predicate: str, other: Value | float) -> Value:
        """A comparison, by LLVM's name for it."""
        return self.apply(f"{'f' if self.element == 'double' else 'i'}cmp {predicate}", other, "i1")

    def bits(self) -> Value:
        return self.cast("bitcast", "i64")

    def as_double(self) -> Value:
        """The double that has these bits."""
        return self.cast("bitcast", "double")

    def choose(self, yes: Value | float, no: Value) -> Value:
        """`yes` in the lanes where this is true, and `no` in the others."""
        return self.code.emit(f"select {self}, {no.like(yes)}, {no}", no.element)

    def __add__(self, other: Value | float) -> Value:
        return self.apply("fadd", other)

    def __sub__(self, other: Value | float) -> Value:
        return self.apply("fsub", other)

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Value | float) -> Value:
        return self.apply("fmul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self.apply("fdiv", other)

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", "double")

    def __abs__(self) -> Value:
        return self.code.intrinsic("fabs", self)

    def __lt__(self, other: Value | float) -> Value:
        return self.test("olt", other)

    def __gt__(self, other: Value | float) -> Value:
        return self.test("ogt", other)

    def __and__(self, other: Value | int) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self.apply("or", other)

    def __xor__(self, other: Value | int) -> Value:
        return self.apply("xor", other)

    def __invert__(self) -> Value:
        return self ^ -1

    def __lshift__(self, other: Value | int) -> Value:
        return self.apply("shl", other)

    def __rshift__(self, other: Value | int) -> Value:
        """Shifts zeros in."""
        return self.apply("lshr", other)


class Builder:
    """A function from doubles to a double. `fma` says whether the processor fuses multiply-adds."""

    def __init__(self, width: int, arity: int, fma: bool) -> None:
        self.width, self.fma = width, fma
        self.arguments = [Value(self, f"%a{i}", "double") for i in range(arity)]
        self.globals: set[str] = set()
        self._lines: list[str] = []
        self._block = "entry"

    def module(self, name: str, result: Value) -> str:
        """The text of a module that defines the function."""
        arguments = ", ".join(map(str, self.arguments))
        head = heading(vector("double", self.width), name, arguments, self.width)
        return "\n".join([head, *self._lines, f"ret {result}", "}", *sorted(self.globals)])

    def emit(self, instruction: str, element: str) -> Value:
        name = f"%r{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, name, element)

    def constant(self, value: float, element: str = "double") -> Value:
        return Value(self, literal(value, element, self.width), element)

    def call(self, name: str, *args: Value) -> Value:
        kind = vector("double", self.width)
        self.globals.add(declaration(name, kind, len(args)))
        return self.emit(f"call {kind} @{name}({', '.join(map(str, args))})", "double")

    def intrinsic(self, name: str, *args: Value) -> Value:
        return self.call(intrinsic_name(name, self.width), *args)

    def call_on_lane(self, name: str, lane: int, args: Sequence[Value]) -> str:
        """Call a scalar function on one lane. Returns the name of the scalar result."""
        self.globals.add(declaration(name, "double", len(args)))
        scalars = ", ".join(f"double {self._lane(arg, lane)}" for arg in args)
        return self.emit(f"call double @{name}({scalars}) nobuiltin", "double").name

    def call_on_each_lane(self, name: str, *args: Value) -> Value:
        return self.gather([self.call_on_lane(name, lane, args) for lane in range(self.width)])

    def _lane(self, value: Value, lane: int) -> str:
        if self.width == 1:
            return value.name
        return self.emit(f"extractelement {value}, i32 {lane}", value.element).name

    def gather(self, scalars: Sequence[str]) -> Value:
        """The vector of these scalar doubles."""
        if self.width == 1:
            return Value(self, scalars[0], "double")
        result = Value(self, "poison", "double")
        for lane, scalar in enumerate(scalars):
            result = self.emit(f"insertelement {result}, double {scalar}, i32 {lane}", "double")
        return result

    def differs_from_first(self, value: Value) -> Value:
        """True in the lanes whose bits are not those of the first lane."""
        return value.bits().test("ne", self.gather([self._lane(value, 0)] * self.width).bits())

    def branch(
        self,
        mask: Value,
        if_any: Callable[[], Sequence[Value]],
        if_none: Callable[[], Sequence[Value]],
    ) -> list[Value]:
        """The values of `if_any`, the rarer case, if the mask is true in any lane."""
        whole = f"i{self.width}"
        packed = self.emit(f"bitcast {mask} to {whole}", whole).name
        test = self.emit(f"icmp ne {whole} {packed}, 0", "i1").name
        label = f"b{len(self._lines)}"
        self._lines.append(
            f"br i1 {test}, label %{label}.any, label %{label}.none,"
            ' !prof !{!"branch_weights", i32 1, i32 100}'
        )
        arms = []
        for block, write in ((f"{label}.any", if_any), (f"{label}.none", if_none)):
            self._open(block)
            arms.append([(value, self._block) for value in write()])
            self._lines.append(f"br label %{label}")
        self._open(label)
        return [
            self.emit(
                f"phi {vector(a.element, self.width)} [{a.name}, %{one}], [{b.name}, %{other}]",
                a.element,
            )
            for (a, one), (b, other) in zip(*arms, strict=True)
        ]

    def _open(self, block: str) -> None:
        self._block = block
        self._lines.append(f"{block}:")

    def rarely(self, mask: Value, rare: Callable[[], Value], usual: Value) -> Value:
        """As `mask.choose(rare(), usual)`, but `rare` is computed only if some lane takes it."""
        return self.branch(mask, lambda: [mask.choose(rare(), usual)], lambda: [usual])[0]
