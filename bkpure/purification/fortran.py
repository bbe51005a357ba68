"""SciPy's LAPACK and BLAS on parts of arrays, in place and without the GIL."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack


@cache
def routine(name: str, n_argument: int) -> Any:
    """A function of pointers, which compiled kernels can call too."""
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    named = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_argument)(get(capsule, named(capsule)))


@cache
def integer() -> type:
    """The type of LAPACK's integers, which is 64-bit in some builds: ilaver's answer then fills all of an int64."""
    answer = np.full(3, -1, np.int64)
    routine("ilaver", 3)(*(answer[i:].ctypes.data for i in range(3)))
    return np.int64 if 0 < answer[0] < 100 else np.int32


def call(name: str, *arguments: Any) -> int:
    """Call a routine with Fortran's arguments; return the value of the one given as `...`."""
    info: Any = np.zeros(1, integer())
    kinds: dict[type, Any] = {int: integer(), float: np.float64, str: "S1"}

    def as_array(argument: Any) -> Any:
        if argument is ...:
            return info
        if isinstance(argument, np.ndarray):
            return argument
        return np.array(argument, kinds[type(argument)])

    # Fortran takes every argument by its address, so the arrays must live until it returns.
    held = [as_array(argument) for argument in arguments]
    routine(name, len(held))(*(array.ctypes.data for array in held))
    return int(info[0])
