"""Compile the modules that have a .pxd file beside them. All else is in pyproject.toml.

They are plain Python, and the .pxd gives Cython their C types. They call each other through C, so either
all are compiled or none is, as where there is no C compiler.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

# This .pxd holds whole inline functions, which stand in for those of its module.
INLINE_MODULE = "raw_arrays"
SOURCES = sorted(
    str(path.with_suffix(".py")) for path in Path("blowup_ivp").rglob("*.pxd") if path.stem != INLINE_MODULE
)
DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,
    "infer_types": True,
    "cdivision": True,
    # Each solve has its own objects, and no module has mutable state, so the GIL protects nothing.
    "freethreading_compatible": True,
}


class AllOrNone(build_ext):
    def run(self) -> None:
        if self.editable_mode:  # a compiled module would hide the edits
            self.extensions = []
            return
        self.parallel = os.cpu_count()
        for extension in self.extensions:
            extension.include_dirs.append(np.get_include())
            extension.define_macros.append(("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION"))
            if os.name != "nt":  # fused multiply-adds would round differently from the interpreter
                extension.extra_compile_args += ["-O2", "-g0", "-ffp-contract=off"]
        try:
            super().run()
        except (CCompilerError, ExecError, PlatformError, OSError) as error:
            warnings.warn(f"blowup_ivp is installed uncompiled, and so is slower: {error}", stacklevel=1)
            for extension in self.extensions:
                Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            self.extensions = []


setup(
    ext_modules=cythonize(SOURCES, build_dir="build", compiler_directives=DIRECTIVES, quiet=True),
    cmdclass={"build_ext": AllOrNone},
)
