"""Native code for the host, through llvmlite.

Row r of an array holds one value for each of `lanes` runs, at offset r*lanes. The arithmetic is the
same at any number of lanes, with no fast-math and with multiply-adds fused here rather than by
LLVM, so a run gives the same bits alone and in a batch.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise

from tbframe.compiler.graph import TESTS, TIME
from tbframe.compiler.host import LOCK, Processor, host
from tbframe.compiler.ir import declaration, heading, intrinsic_name, literal, vector
from tbframe.compiler.program import Function, Place
from tbframe.compiler.rk4 import Repeated
from tbframe.compiler.routines import routine

__all__ = ["LOCK", "MachineCode"]

# LLVM's time grows faster than the length of a block, so long functions are cut into pieces.
# Values cross from one piece to another in scratch rows, which lie just before `c`.
PIECE = 500
MOST_DOUBLED = 3000
"""Past this many operations, code for two registers at once takes too long to compile."""
_INFIX = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "ceil")},
    **{"abs": "fabs", "min": "minimum", "max": "maximum"},
}
_INLINE = {*_INFIX, *TESTS, *_INTRINSICS, "neg", "where"}


class _Writer:
    """The IR of one function."""

    def __init__(self, name: str, function: Function, lanes: int, processor: Processor) -> None:
        self.name, self.f, self.g = name, function, function.graph
        self.lanes, self.processor = lanes, processor
        # Two registers of lanes give the processor two independent chains of operations to overlap.
        self.register = 8 if processor.has("avx512f") else 4
        self.stride = min(lanes, self.register * (2 if len(function.steps) <= MOST_DOUBLED else 1))
        """The lanes that are computed together."""
        self.width, self.first_lane = self._width(), 0
        self.type, self.mask = vector("double", self.width), vector("i1", self.width)
        self.declared: set[str] = set()
        self.places: dict[int, Place] = dict(function.loads)
        self.scratch = 0
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.fused = self._fusions()
        absorbed = {self.g.args[node][index] for node, index in self.fused.items()}
        self.work = [node for node in function.steps if node not in absorbed]

    def _width(self) -> int:
        """The lanes that one instruction of the IR computes."""
        return self.stride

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
        stores: dict[int, list[Place]] = defaultdict(list)
        for place, node in self.f.stores:
            stores[node].append(place)
        computed = set(self.f.steps)
        work = self.work + [node for node in stores if node not in computed]
        size = PIECE if len(work) > 2 * PIECE else 2 * PIECE  # A single cut saves little.
        piece_of = {node: index // size for index, node in enumerate(work)}
        for node in work:
            for arg in self._operands(node) if node in computed else ():
                if arg in computed and piece_of[arg] != piece_of[node] and arg not in self.places:
                    self.scratch += 1
                    self.places[arg] = ("c", -self.scratch)
                    stores[arg].append(self.places[arg])

        arrays = self._arrays()
        pieces = [work[first : first + size] for first in range(0, len(work), size)]
        names = [f"{self.name}.{i}" for i in range(len(pieces))] if pieces[1:] else [self.name]
        for name, piece in zip(names, pieces, strict=True):
            self.lines.append(heading("void", name, arrays, self.width))
            self._open_loop()
            self.values = {}
            for node in piece:
                if node in computed:
                    self.values[node] = self._compute(node)
                for place in stores.get(node, ()):
                    self._store(place, self._value(node))
            self._close_loop()
            self.lines.append("ret void\n}")
        if pieces[1:]:
            self.lines.append(heading("void", self.name, arrays, 1))
            self.lines += [*(f"call void @{name}({arrays})" for name in names), "ret void\n}"]
        return "\n".join(self.lines)

    def _arrays(self) -> str:
        return ", ".join(f"ptr %{array}" for array in self.f.arrays)

    def _open_loop(self) -> None:
        lane = "0"
        if self.stride < self.lanes:
            lane = "%lane"
            self.lines.append("br label %loop\nloop:\n%lane = phi i64 [0, %entry], [%then, %again]")
        for array in self.f.arrays:
            self.lines.append(f"%{array}.lane = getelementptr double, ptr %{array}, i64 {lane}")

    def _close_loop(self) -> None:
        if self.stride < self.lanes:
            self.lines.append("br label %again\nagain:")
            self.lines.append(f"%then = add i64 %lane, {self.stride}")
            more = self._emit(f"icmp ult i64 %then, {self.lanes}")
            self.lines.append(f"br i1 {more}, label %loop, label %done\ndone:")

    def _emit(self, instruction: str) -> str:
        name = f"%r{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _address(self, place: Place) -> str:
        offset = place[1] * self.lanes + self.first_lane
        return self._emit(f"getelementptr double, ptr %{place[0]}.lane, i64 {offset}")

    def _load(self, place: Place) -> str:
        return self._emit(f"load {self.type}, ptr {self._address(place)}, align 8")

    def _store(self, place: Place, value: str) -> None:
        self.lines.append(f"store {self.type} {value}, ptr {self._address(place)}, align 8")

    def _literal(self, value: float) -> str:
        return literal(value, "double", self.width)

    def _value(self, node: int) -> str:
        if node in self.g.constants:
            return self._literal(self.g.constants[node])
        if node not in self.values:
            self.values[node] = self._load(self.places[node])
        return self.values[node]

    def _call(self, name: str, args: Sequence[str]) -> str:
        self.declared.add(declaration(name, self.type, len(args)))
        typed = ", ".join(f"{self.type} {arg}" for arg in args)
        return self._emit(f"call {self.type} @{name}({typed})")

    def _intrinsic(self, name: str, args: Sequence[str]) -> str:
        return self._call(intrinsic_name(name, self.width), args)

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
            op, args = "tgamma", [self._emit(f"fadd {kind} {args[0]}, {self._literal(1)}")]
        # What reads no state is the same in the lanes that share their time and its parameters.
        shared = self.g.levels[node] <= TIME
        return self._call(routine(self.processor, op, self.width, shared), args)


class _LoopWriter(_Writer):
    """The IR of a `Repeated` function. Within a turn, what a pass stores is handed on directly."""

    f: Repeated

    def _width(self) -> int:
        """Code that divides is written once for each register, so that those can take turns."""
        ops = {self.g.ops[node] for node in self.f.steps}
        return min(self.stride, self.register) if "div" in ops and ops <= _INLINE else self.stride

    def text(self) -> str:
        self.lines.append(heading("void", self.name, self._arrays(), self.width))
        self.lines.append("%count = load double, ptr %v\n%turns = fptosi double %count to i64")
        self._open_loop()
        self.lines += [
            "br label %first\nfirst:\nbr label %turn\nturn:",
            "%left = phi i64 [%turns, %first], [%fewer, %turn]",
            "%now.lane = phi ptr [%t.lane, %first], [%later, %turn]",
        ]
        # While one register waits for a quotient, the processor has the other's work to do.
        start = len(self.lines)
        registers = [self._cut(self._turn(lane)) for lane in range(0, self.stride, self.width)]
        self.lines[start:] = chain.from_iterable(chain(*zip(*registers, strict=True)))
        self.lines += [
            f"%later = getelementptr double, ptr %now.lane, i64 {self.f.times * self.lanes}",
            "%fewer = sub i64 %left, 1\n%more = icmp sgt i64 %fewer, 0",
            "br i1 %more, label %turn, label %last\nlast:",
        ]
        self._close_loop()
        return "\n".join([*self.lines, "ret void\n}"])

    def _turn(self, first_lane: int) -> list[str]:
        """Write one turn for the lanes from this one on, and return its lines."""
        f, start, levels = self.f, len(self.lines), self.g.levels
        self.first_lane = first_lane
        self.stored: dict[Place, str] = {}
        for to, source in f.copies:
            self._store(to, self._load(source))
        at_time: dict[Place, dict[int, str]] = {}  # Passes at one time share their terms in it.
        for starts in f.passes:
            self.places = {node: self._moved(place, starts) for node, place in f.loads.items()}
            self.values = at_time.get(starts["t"], {})
            for node in self.work:
                if node not in self.values:
                    self.values[node] = self._compute(node)
            at_time[starts["t"]] = {n: v for n, v in self.values.items() if levels[n] == TIME}
            results = [(self._moved(place, starts), self._value(node)) for place, node in f.stores]
            for place, value in results:
                self.stored[place] = value
                if place[0] in f.arrays:
                    self._store(place, value)
        return self.lines[start:]

    @staticmethod
    def _cut(lines: list[str]) -> list[list[str]]:
        """The lines in runs that each end with a division."""
        ends = [index + 1 for index, line in enumerate(lines) if " = fdiv " in line]
        return [lines[first:last] for first, last in pairwise([0, *ends, len(lines)])]

    @staticmethod
    def _moved(place: Place, starts: Mapping[str, Place]) -> Place:
        array, first = starts[place[0]]
        return "now" if array == "t" else array, first + place[1]

    def _load(self, place: Place) -> str:
        return self.stored.get(place) or super()._load(place)


class MachineCode:
    """Compiled functions. Their addresses are good for as long as this object lives."""

    def __init__(
        self,
        functions: Mapping[str, Function | None],
        lanes: int,
        processor: Processor | None = None,
    ) -> None:
        processor = processor or host()
        writers = [
            (_LoopWriter if isinstance(f, Repeated) else _Writer)(f"tb_{name}", f, lanes, processor)
            for name, f in functions.items()
            if f
        ]
        texts = [writer.text() for writer in writers]
        declared = {line for writer in writers for line in writer.declared}
        self.scratch = max((writer.scratch for writer in writers), default=0)
        with LOCK:
            self._engine = processor.load("\n".join([*texts, *sorted(declared)]))
            self.addresses: dict[str, int] = {
                name: self._engine.get_function_address(f"tb_{name}") if function else 0
                for name, function in functions.items()
            }
