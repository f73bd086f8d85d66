"""The units that a table may state, and their spellings."""

import math
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    symbol: str
    kind: str
    size: float
    """In metres, radians or seconds."""


_DEGREE = math.pi / 180
_SPELLINGS = {
    "length": {
        "m|met(er|re)s?": 1.0,
        "mm|millimet(er|re)s?": 1e-3,
        "cm|centimet(er|re)s?": 1e-2,
        "dm|decimet(er|re)s?": 0.1,
        "km|kilomet(er|re)s?": 1e3,
        "ft|(i|int|intl|international)?(ft|feet|foot)": 0.3048,
        "ftUS|(us|ussurvey|survey|s)(ft|feet|foot)|(ft|feet|foot)us(survey)?": 1200 / 3937,
        "in|inch(es)?": 0.0254,
        "yd|yards?": 0.9144,
    },
    "angle": {
        "deg|°|\u00ba|dd|(dec|decimal)?deg(ree)?s?": _DEGREE,
        "dms|ddm|d°ms|ddmm(ss)?s*": _DEGREE,
        "rad|radians?|rads": 1.0,
        "mrad": 1e-3,
        "gon|gons|gradians?": math.pi / 200,  # `grad` is left out: it is German for degrees
    },
    "time": {
        "s|secs?|seconds?": 1.0,
        "ms|msecs?|millis(econds?)?": 1e-3,
        "us|[\u00b5\u03bc]s|usecs?|micros(econds?)?": 1e-6,
        "ns|nsecs?|nanos(ec(ond)?s?)?": 1e-9,
        "min|minutes?": 60.0,
        "h|hours?": 3600.0,
    },
}
_UNITS = [
    (re.compile(pattern, re.IGNORECASE), Unit(pattern.partition("|")[0], kind, size))
    for kind, sizes in _SPELLINGS.items()
    for pattern, size in sizes.items()
]
UNITS = {unit.symbol: unit for _, unit in _UNITS}


def unit_named(text: str) -> Unit | None:
    spelling = re.sub(r"^\s*in[\s_]+(?=\S)|[\s_.()\[\]-]", "", text)
    return next((unit for pattern, unit in _UNITS if pattern.fullmatch(spelling)), None)
