"""One expression can be applied to every entry of some tiles, whatever their shape."""

from collections.abc import Mapping

from vrcli.kernels.lowering import compile_kernel
from vrcli.kernels.tiles import Array
from vrcli.symbolic.functions import Expr, Symbol


def elementwise(expr: Expr, tiles: Mapping[Symbol, Array]) -> Array:
    """Returns the expression's values, where each symbol stands for the entries of its tile."""
    kernel = compile_kernel((expr,), tuple((symbol,) for symbol in tiles))
    first = next(iter(tiles.values()))
    width = first.shape[-1]
    return kernel(*(tile.reshape(first.size // width, 1, width) for tile in tiles.values())).reshape(
        first.shape
    )
