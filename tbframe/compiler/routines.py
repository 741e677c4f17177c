"""The mathematical functions that kernels call. Each is compiled once a process for each width."""

from __future__ import annotations

import llvmlite.binding as llvm

from tbframe.compiler import elementary
from tbframe.compiler.host import LOCK, Processor
from tbframe.compiler.ir import Builder, Value

# The symbol of each routine, and the engine that holds its code.
_LOADED: dict[tuple[Processor, str, int, bool], tuple[str, llvm.ExecutionEngine]] = {}


def routine(processor: Processor, op: str, width: int, shared: bool = False) -> str:
    """The symbol by which any module can call an operation on vectors of this width.

    A `shared` routine is for arguments that are likely to be the same in every lane. When they are,
    it computes the value once. The bits are the same either way.
    """
    key = processor, op, width, shared and width > 1
    with LOCK:
        if key not in _LOADED:
            engine = processor.load(source(*key))
            address = engine.get_function_address("routine")
            symbol = f"tb.{op}.{address:x}"
            llvm.add_symbol(symbol, address)
            _LOADED[key] = symbol, engine
        return _LOADED[key][0]


def source(processor: Processor, op: str, width: int, shared: bool) -> str:
    """The module of a routine. An operation that has no vector code goes to the C library."""
    code = Builder(width, 2 if op == "pow" else 1, processor.fma)
    if shared:
        return code.module("routine", _once_if_equal(code, processor, op))
    result = elementary.write(op, code.arguments, lambda: routine(processor, op, 1))
    return code.module("routine", result or code.call_on_each_lane(op, *code.arguments))


def _once_if_equal(code: Builder, processor: Processor, op: str) -> Value:
    scalar, whole = routine(processor, op, 1), routine(processor, op, code.width)
    differs, *others = map(code.differs_from_first, code.arguments)
    for other in others:
        differs |= other
    return code.branch(
        differs,
        lambda: [code.call(whole, *code.arguments)],
        lambda: [code.gather([code.call_on_lane(scalar, 0, code.arguments)] * code.width)],
    )[0]
