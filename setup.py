"""Builds the Cython core. Everything else is declared in pyproject.toml."""

import sys
from glob import glob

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
]

core = Extension(
    "tbframe._core",
    ["ext/_core.pyx"],
    include_dirs=["ext", "tbframe/include"],
    depends=[*glob("ext/*.h"), *glob("ext/*.pxi"), *glob("tbframe/include/*_types.*")],
    extra_compile_args=[] if sys.platform == "win32" else FLAGS,
)
setup(ext_modules=cythonize([core], build_dir="build", include_path=["tbframe/include"]))
