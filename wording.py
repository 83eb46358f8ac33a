"""Words and numbers that messages and screens share. Any folder may import this, and it imports none."""

import math

# The prefixes that a unit may take, from the largest. Any other unit is printed as it is given.
_PREFIXES = {
    "s": {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9},
    "Hz": {"G": 1e9, "M": 1e6, "k": 1e3, "": 1.0},
}
# Outside this range a number is easier to read with an exponent than with its zeros.
_LEAST_PLAIN = 1e-6
_MOST_PLAIN = 1e12


def counted(count: int, noun: str) -> str:
    """As in "1 handover" and "2 handovers", for a noun whose plural ends in s."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def quantity(value: float, unit: str = "", digits: int = 3) -> str:
    """A number as an engineer writes it: "150 ms" for (0.15, "s"), "2.45 GHz", "1234 m", "0.0012".

    It has at least `digits` significant digits and no trailing zeros. "s" and "Hz" get the prefix that fits.
    """
    if value and math.isfinite(value) and unit in _PREFIXES:
        rounded = abs(float(f"{value:.{digits}g}"))
        prefixes = _PREFIXES[unit]
        prefix = next((name for name, size in prefixes.items() if rounded >= size), list(prefixes)[-1])
        value, unit = value / prefixes[prefix], prefix + unit
    if _LEAST_PLAIN <= abs(value) < _MOST_PLAIN:
        decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
        number = f"{value:.{decimals}f}".rstrip("0").rstrip(".") if decimals else f"{value:.0f}"
    else:
        number = f"{value:.{digits}g}"
    return f"{number} {unit}".rstrip()
