"""The processor that code is compiled for, and the step from LLVM IR to machine code."""

from __future__ import annotations

import threading
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

LOCK = threading.RLock()
"""Held while a graph grows or LLVM runs: neither is safe on two threads."""


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def fma(self) -> bool:
        """Whether it has an instruction for a multiply-add with one rounding."""
        return self.has("fma") or self.triple.startswith(("aarch64", "arm64"))

    def load(self, text: str) -> llvm.ExecutionEngine:
        """Compile a module. Its code lasts as long as the engine that is returned."""
        with LOCK:
            machine = llvm.Target.from_triple(self.triple).create_target_machine(
                cpu=self.name, features=self.features, opt=1, jit=True
            )
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            engine.finalize_object()
        return engine


@cache
def host() -> Processor:
    with LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
