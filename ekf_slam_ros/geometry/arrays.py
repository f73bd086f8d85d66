"""Array types used throughout."""

from typing import Any, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]
"""Floating-point values."""

Indices = NDArray[Any]
"""Integer indices."""

Mask = NDArray[Any]
"""Booleans."""

Triple = tuple[float, float, float]
"""In place of a small array, where each message would otherwise pay for numpy's calls."""

Number = TypeVar("Number", float, Array)
"""One value, or an array of them."""
