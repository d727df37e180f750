"""Expressions → compiled SIMD kernels over tiles of paths, with their maths and random numbers."""

from vrcli.kernels.kernel import Kernel, trace_kernel
from vrcli.kernels.lowering import compile_kernel
from vrcli.kernels.tiles import LANES, Array, empty, filled, padded

__all__ = ["LANES", "Array", "Kernel", "compile_kernel", "empty", "filled", "padded", "trace_kernel"]
