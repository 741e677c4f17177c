"""Builds the Cython core. Everything else is declared in pyproject.toml."""

import os
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: the wheel must run on any processor. No contraction: results must not depend on whether
# a loop was vectorised.
FLAGS = [
    "-O3",
    "-g0",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fopenmp-simd",
    "-fno-wrapv",  # Python turns it on, and it keeps loops with int indices from being vectorised.
]
DIRECTIVES = {"language_level": 3, "cdivision": True, "auto_pickle": False}
DIRECTIVES |= dict.fromkeys(("boundscheck", "wraparound", "initializedcheck"), False)
# Cython's own support for memoryviews, compiled once and not into each module that uses it.
SHARED = "tbframe._core._cython"


def extension(name: str, sources: list[str]) -> Extension:
    headers = [*Path("ext").rglob("*.h"), Path("tbframe/include/tbframe_types.h")]
    return Extension(
        name,
        sources,
        include_dirs=["ext", "tbframe/include"],
        depends=[header.as_posix() for header in headers],
        extra_compile_args=[] if sys.platform == "win32" else FLAGS,
    )


def core() -> list[Extension]:
    """Each ext/a/b.pyx as the module tbframe._core.a.b."""
    # Cython looks for a .pxd under its module's name, so it gets a copy of ext/ laid out that way.
    shutil.rmtree("build/pxd", ignore_errors=True)
    shutil.copytree("ext", "build/pxd/tbframe/_core")
    modules = [
        extension(".".join(("tbframe._core", *path.with_suffix("").parts[1:])), [path.as_posix()])
        for path in sorted(Path("ext").rglob("*.pyx"))
    ]
    return cythonize(
        [extension(SHARED, []), *modules],
        build_dir="build",
        include_path=["build/pxd", "tbframe/include"],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
    )


setup(ext_modules=core(), options={"build_ext": {"parallel": os.cpu_count()}})
