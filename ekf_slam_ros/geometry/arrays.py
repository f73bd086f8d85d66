"""Array types used throughout."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""Floating-point values."""

Indices = NDArray[Any]
"""Integer indices."""

Mask = NDArray[Any]
"""Booleans."""
