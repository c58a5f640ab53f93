"""Log densities in C, built with the compiler that built defer."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from scipy import LowLevelCallable

POINT = (ctypes.c_int, ctypes.POINTER(ctypes.c_double))


def library(code: str, *options: str) -> ctypes.CDLL:
    """Build and load some C."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(folder, "f.c"), Path(folder, "f.so")
        source.write_text(code)
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run(
            [*compiler, "-O2", *options, "-shared", "-fPIC", source, "-o", built, "-lm"], check=True
        )
        return ctypes.CDLL(str(built))


def compiled(body: str, data: int | None = None) -> LowLevelCallable:
    """Build `double f(int n, double *x) { body }`; with an address, it also gets `void *data`."""
    parameters = "int n, double *x" + ("" if data is None else ", void *data")
    headers = "".join(f"#include <{name}.h>\n" for name in ("math", "signal", "unistd"))
    # On Arm, fused multiply-adds would round otherwise than the same formula in Python.
    function = library(f"{headers}double f({parameters}) {{ {body} }}\n", "-ffp-contract=off").f
    function.restype = ctypes.c_double
    if data is None:
        function.argtypes = POINT
        return LowLevelCallable(function)
    function.argtypes = (*POINT, ctypes.c_void_p)
    return LowLevelCallable(function, ctypes.c_void_p(data))
