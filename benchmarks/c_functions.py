"""Log densities in C, built with the compiler that built defer."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from scipy import LowLevelCallable

POINT = (ctypes.c_int, ctypes.POINTER(ctypes.c_double))


def compiled(body: str, data: int | None = None) -> LowLevelCallable:
    """Build `double f(int n, double *x) { body }`; with an address, it also gets `void *data`."""
    parameters = "int n, double *x" + ("" if data is None else ", void *data")
    headers = "".join(f"#include <{name}.h>\n" for name in ("math", "signal", "unistd"))
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "f.c"), Path(folder, "f.so")
        source.write_text(f"{headers}double f({parameters}) {{ {body} }}\n")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run(
            [*compiler, "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True
        )
        function = ctypes.CDLL(str(library)).f
    function.restype = ctypes.c_double
    if data is None:
        function.argtypes = POINT
        return LowLevelCallable(function)
    function.argtypes = (*POINT, ctypes.c_void_p)
    return LowLevelCallable(function, ctypes.c_void_p(data))
