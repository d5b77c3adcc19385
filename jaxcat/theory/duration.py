"""How long a count of steps takes, to an order of magnitude."""

YEAR = 365.25 * 86400
_UNITS = {"years": YEAR, "days": 86400, "hours": 3600, "minutes": 60}


def rough_seconds(steps: float, size: int = 0) -> float:
    """For iterates of `size` floats: a microsecond a step, and 10 ns for each float."""
    return steps * (1e-6 + 1e-8 * size)


def in_words(seconds: float) -> str:
    """Such as "3.2 years"."""
    unit = next((name for name, length in _UNITS.items() if seconds >= 2 * length), "seconds")
    count = float(f"{seconds / _UNITS.get(unit, 1):.2g}")
    return f"{count:,g} {unit}"
