"""Tiles: float64 arrays whose last axis is the path, laid out as kernels like them."""

import ctypes
import math
import sys
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LANES = 32
"""A kernel runs in place on widths that are a multiple of this, and through padded copies otherwise."""

_LINE = 8
_read_pointer = ctypes.c_ssize_t.from_address

# Freeing one large block makes glibc keep tile-sized blocks instead of faulting in fresh pages for each.
np.empty(30 << 17)


def _address_from_header(array: Array) -> int:
    """Returns `array.ctypes.data` in a fifth of the time. NumPy's ABI keeps it after the object's header."""
    return _read_pointer(id(array) + object.__basicsize__).value


def _address_from_numpy(array: Array) -> int:
    return array.ctypes.data


def _address_reader() -> Callable[[Array], int]:
    """Returns the quick reader if `id` is an address, as in CPython, and it agrees with NumPy."""
    if sys.implementation.name == "cpython":
        block = np.empty((4, 8))
        views = (block, block[1:, 3:], block.T[::-1])
        if all(_address_from_header(view) == _address_from_numpy(view) for view in views):
            return _address_from_header
    return _address_from_numpy


address = _address_reader()
"""The address of an array's first element."""


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def empty(*shape: int) -> Array:
    """Rows that start on cache lines, an odd number of lines apart so that they do not evict each other."""
    stride = padded(shape[-1]) + _LINE
    size = math.prod(shape[:-1]) * stride
    block = np.empty(size + _LINE)
    skip = -(address(block) // 8) % _LINE
    return block[skip : skip + size].reshape(*shape[:-1], stride)[..., : shape[-1]]


def filled(column: Sequence[float] | Array, width: int) -> Array:
    """A tile in which every path has these values."""
    tile = empty(len(column), width)
    tile[:] = np.reshape(column, (-1, 1))
    return tile
