"""Native code for the host, through llvmlite.

Row r of an array holds one value for each of `lanes` runs, at offset r*lanes. The arithmetic is the
same at any number of lanes, with no fast-math and with multiply-adds fused here rather than by
LLVM, so a run gives the same bits alone and in a batch.
"""

from __future__ import annotations

import struct
import threading
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from tbframe.compiler.graph import TESTS
from tbframe.compiler.program import Function, Place

LOCK = threading.RLock()
"""Held while a graph grows or LLVM runs: neither is safe on two threads."""

# LLVM's time grows faster than the length of a block, so long functions are cut into pieces.
# Values cross from one piece to another in scratch rows, which lie just before `c`.
PIECE = 500
_INFIX = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "ceil")},
    **{"abs": "fabs", "min": "minimum", "max": "maximum"},
}


@cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


class _Writer:
    """The IR of one function."""

    def __init__(self, name: str, function: Function, lanes: int, declared: set[str]) -> None:
        self.name, self.f, self.g = name, function, function.graph
        self.lanes, self.declared = lanes, declared
        self.width = min(lanes, 8 if len(function.steps) <= PIECE else 4)
        self.type = "double" if lanes == 1 else f"<{self.width} x double>"
        self.mask = "i1" if lanes == 1 else f"<{self.width} x i1>"
        self.places: dict[int, Place] = dict(function.loads)
        self.scratch = 0
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.fused = self._fusions()

    def _fusions(self) -> dict[int, int]:
        """For each sum that absorbs a product used nowhere else, which operand that is."""
        g, computed = self.g, set(self.f.steps)
        uses = Counter(arg for node in self.f.steps for arg in g.args[node])
        uses.update(node for _, node in self.f.stores)
        return {
            node: index
            for node in self.f.steps
            if g.ops[node] in ("add", "sub")
            for index, arg in enumerate(g.args[node])
            if g.ops[arg] == "mul" and uses[arg] == 1 and arg in computed
        }

    def _operands(self, node: int) -> tuple[int, ...]:
        args = self.g.args[node]
        if node in self.fused:
            return (*self.g.args[args[self.fused[node]]], args[1 - self.fused[node]])
        return args

    def text(self) -> str:
        absorbed = {self.g.args[node][index] for node, index in self.fused.items()}
        stores: dict[int, list[Place]] = defaultdict(list)
        for place, node in self.f.stores:
            stores[node].append(place)
        computed = set(self.f.steps)
        work = [node for node in self.f.steps if node not in absorbed]
        work += [node for node in stores if node not in computed]
        piece_of = {node: index // PIECE for index, node in enumerate(work)}
        for node in work:
            for arg in self._operands(node) if node in computed else ():
                if arg in computed and piece_of[arg] != piece_of[node] and arg not in self.places:
                    self.scratch += 1
                    self.places[arg] = ("c", -self.scratch)
                    stores[arg].append(self.places[arg])

        arrays = ", ".join(f"ptr %{array}" for array in self.f.arrays)
        pieces = [work[first : first + PIECE] for first in range(0, len(work), PIECE)]
        names = [f"{self.name}.{i}" for i in range(len(pieces))] if pieces[1:] else [self.name]
        for name, piece in zip(names, pieces, strict=True):
            self.lines.append(f"define void @{name}({arrays}) nounwind {{\nentry:")
            self._open_loop()
            self.values = {}
            for node in piece:
                if node in computed:
                    self.values[node] = self._compute(node)
                for place in stores.get(node, ()):
                    value, address = self._value(node), self._address(place)
                    self.lines.append(f"store {self.type} {value}, ptr {address}, align 8")
            self._close_loop()
            self.lines.append("ret void\n}")
        if pieces[1:]:
            self.lines.append(f"define void @{self.name}({arrays}) nounwind {{")
            self.lines += [*(f"call void @{name}({arrays})" for name in names), "ret void\n}"]
        return "\n".join(self.lines)

    def _open_loop(self) -> None:
        lane = "0"
        if self.width < self.lanes:
            lane = "%lane"
            self.lines.append("br label %loop\nloop:\n%lane = phi i64 [0, %entry], [%then, %loop]")
        for array in self.f.arrays:
            self.lines.append(f"%{array}.lane = getelementptr double, ptr %{array}, i64 {lane}")

    def _close_loop(self) -> None:
        if self.width < self.lanes:
            self.lines.append(f"%then = add i64 %lane, {self.width}")
            more = self._emit(f"icmp ult i64 %then, {self.lanes}")
            self.lines.append(f"br i1 {more}, label %loop, label %done\ndone:")

    def _emit(self, instruction: str) -> str:
        name = f"%r{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _address(self, place: Place) -> str:
        return self._emit(
            f"getelementptr double, ptr %{place[0]}.lane, i64 {place[1] * self.lanes}"
        )

    def _literal(self, value: float) -> str:
        bits = "0x" + struct.pack(">d", value).hex()
        return bits if self.lanes == 1 else "<" + ", ".join([f"double {bits}"] * self.width) + ">"

    def _value(self, node: int) -> str:
        if node in self.g.constants:
            return self._literal(self.g.constants[node])
        if node not in self.values:
            address = self._address(self.places[node])
            self.values[node] = self._emit(f"load {self.type}, ptr {address}, align 8")
        return self.values[node]

    def _call(self, name: str, kind: str, args: list[str]) -> str:
        self.declared.add(f"declare {kind} @{name}({', '.join([kind] * len(args))}) nounwind")
        typed = ", ".join(f"{kind} {arg}" for arg in args)
        return self._emit(f"call {kind} @{name}({typed}) nobuiltin")

    def _intrinsic(self, name: str, args: list[str]) -> str:
        suffix = "f64" if self.lanes == 1 else f"v{self.width}f64"
        return self._call(f"llvm.{name}.{suffix}", self.type, args)

    def _library(self, name: str, args: list[str]) -> str:
        if self.lanes == 1:
            return self._call(name, "double", args)
        result = "poison"
        for lane in range(self.width):
            scalars = [self._emit(f"extractelement {self.type} {arg}, i32 {lane}") for arg in args]
            value = self._call(name, "double", scalars)
            result = self._emit(f"insertelement {self.type} {result}, double {value}, i32 {lane}")
        return result

    def _compute(self, node: int) -> str:
        op, kind = self.g.ops[node], self.type
        args = [self._value(arg) for arg in self._operands(node)]
        if node in self.fused:
            if op == "sub":
                negated = 2 if self.fused[node] == 0 else 0
                args[negated] = self._emit(f"fneg {kind} {args[negated]}")
            return self._intrinsic("fmuladd", args)
        if op in _INFIX:
            return self._emit(f"{_INFIX[op]} {kind} {args[0]}, {args[1]}")
        if op == "neg":
            return self._emit(f"fneg {kind} {args[0]}")
        if op in TESTS:
            test = self._emit(f"fcmp {_TESTS[op]} {kind} {args[0]}, {args[1]}")
            one, zero = self._literal(1), self._literal(0)
            return self._emit(f"select {self.mask} {test}, {kind} {one}, {kind} {zero}")
        if op == "where":
            test = self._emit(f"fcmp une {kind} {args[0]}, {self._literal(0)}")
            return self._emit(f"select {self.mask} {test}, {kind} {args[1]}, {kind} {args[2]}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], args)
        if op == "factorial":
            return self._library(
                "tgamma", [self._emit(f"fadd {kind} {args[0]}, {self._literal(1)}")]
            )
        return self._library(op, args)


class MachineCode:
    """Compiled functions. Their addresses are good for as long as this object lives."""

    def __init__(self, functions: Mapping[str, Function | None], lanes: int) -> None:
        declared: set[str] = set()
        writers = [_Writer(f"tb_{n}", f, lanes, declared) for n, f in functions.items() if f]
        text = "\n".join([*[writer.text() for writer in writers], *sorted(declared)])
        self.scratch = max((writer.scratch for writer in writers), default=0)
        with LOCK:
            target, cpu, features = _host()
            machine = target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            self._engine.finalize_object()
            self.addresses: dict[str, int] = {
                name: self._engine.get_function_address(f"tb_{name}") if function else 0
                for name, function in functions.items()
            }
