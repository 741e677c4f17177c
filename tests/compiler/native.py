"""Runs a few nodes of a graph as machine code, with no model around them."""

import ctypes

import numpy as np

from tbframe.compiler.graph import Graph
from tbframe.compiler.host import host
from tbframe.compiler.llvm import MachineCode
from tbframe.compiler.program import Function


def compiled(op, lanes, *, arrays=("x", "x"), processor=None):
    """An operation as a function of NumPy arrays. `arrays` gives each operand's kind of leaf."""
    g, arity = Graph(), 2 if op == "pow" else 1
    leaves = [g.load(array, row) for row, array in enumerate(arrays[:arity])]
    node = g(op, *leaves)
    loads = {leaf: ("x", row) for row, leaf in enumerate(leaves)}
    function = Function(g, ("x", "out"), loads, [node], [(("out", 0), node)])
    code = MachineCode({"f": function}, lanes, processor or host())

    def run(*columns):
        call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(code.addresses["f"])
        count = len(columns[0])
        blocks = -(-count // lanes)
        x = np.stack([np.resize(np.asarray(c, float), (blocks, lanes)) for c in columns], axis=1)
        out = np.empty((blocks, lanes))
        source, target = x.ctypes.data, out.ctypes.data
        for block in range(blocks):
            call(source + block * x.strides[0], target + block * out.strides[0])
        return out.ravel()[:count]

    return run


def bits(values):
    """Equal only for the same doubles, with the sign of zero. Every NaN counts as the same."""
    return np.where(np.isnan(values), np.nan, values).view(np.int64)
