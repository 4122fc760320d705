"""A number with its unit, such as "10 kWh", as an SI value of a known kind."""

from __future__ import annotations

import math
import re
import unicodedata
import warnings
from dataclasses import dataclass
from functools import lru_cache

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading.cells import plain
from oximal.profiles.reading.quantities import CURRENCY, parse_unit

# Powers of joule, second, volt, kilogram, kelvin and mole. Degrees Celsius count as the square of a kelvin, which no
# other unit is, so that neither is taken for the other.
_POWERS = {
    "J": (1, 0, 0, 0, 0, 0),
    "s": (0, 1, 0, 0, 0, 0),
    "V": (0, 0, 1, 0, 0, 0),
    "kg": (0, 0, 0, 1, 0, 0),
    "K": (0, 0, 0, 0, 1, 0),
    "°C": (0, 0, 0, 0, 2, 0),
    "mol": (0, 0, 0, 0, 0, 1),
    "W": (1, -1, 0, 0, 0, 0),
    "A": (1, -1, -1, 0, 0, 0),
    "C": (1, 0, -1, 0, 0, 0),
    "Ω": (-1, 1, 2, 0, 0, 0),
    "H": (-1, 2, 2, 0, 0, 0),
    "F": (1, 0, -2, 0, 0, 0),
    "1": (0, 0, 0, 0, 0, 0),
}
_PREFIXES = {"": 1.0, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6}
_PREFIXED = {name: (name, 1.0) for name in ("s", "V", "A", "Ω", "H", "F", "mol")} | {
    "ohm": ("Ω", 1.0),
    "Ohm": ("Ω", 1.0),
    "ohms": ("Ω", 1.0),
    "Ah": ("C", 3600.0),
    "g": ("kg", 1e-3),
}
_WORDS = {
    "seconds?|secs?": ("s", 1.0),
    "minutes?|mins?": ("s", 60.0),
    "hours?|hrs?|(?-i:h)": ("s", 3600.0),
    "days?|d": ("s", 86400.0),
    "weeks?": ("s", 7 * 86400.0),
    "months?": ("s", 30 * 86400.0),
    "years?": ("s", 365 * 86400.0),
    "volts?|v": ("V", 1.0),
    "(?-i:K)": ("K", 1.0),
    "°C|degC|(?-i:C)": ("°C", 1.0),
    "(?-i:t)": ("kg", 1e3),
    "rad|1": ("1", 1.0),
}
_EXAMPLES = {
    "W": ("a power", "kW"),
    "J": ("an energy", "kWh"),
    "s": ("a duration", "min"),
    "V": ("a voltage", "V"),
    "A": ("a current", "A"),
    "°C": ("a temperature", "°C"),
    "J/K": ("a heat capacity", "kWh/K"),
    "Ω": ("a resistance", "ohm"),
    "H": ("an inductance", "mH"),
    "F": ("a capacitance", "mF"),
    "W/s": ("a ramp rate", "kW/min"),
    "/J": ("a price of energy", "/kWh"),
    "/W": ("a price of power", "/kW"),
    "/s": ("money per time", "/h"),
    "/kg": ("a price of fuel", "/kg"),
    "fraction/s": ("a share per time", "%/day"),
    "fraction": ("a share", "%"),
    "money": ("money", ""),
    "": ("a plain number", ""),
}
_SMALLER = {"W": "W", "J": "Wh", "s": "s", "H": "H", "F": "F", "W/s": "W/s"}
_NUMBER = r"[-+]?(?:\d{1,3}(?:[ '’_]\d{3})+(?:[.,]\d+)?|[.,]?\d(?:[\d.,]*\d)?\.?)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"(?P<sign>-?)(?P<lead>(?:{CURRENCY}) ?)?(?P<number>{_NUMBER}) *(?P<unit>(?![\d.,]).*)", re.I)


@dataclass(frozen=True)
class Measure:
    """A unit: its size in SI and its powers. `mark` is "money" or "share" where the spelling says so."""

    scale: float = 1.0
    powers: tuple[int, ...] = _POWERS["1"]
    mark: str = ""

    def times(self, other: Measure, exponent: int = 1) -> Measure:
        powers = tuple(a + exponent * b for a, b in zip(self.powers, other.powers, strict=True))
        return Measure(self.scale * other.scale**exponent, powers, self.mark)

    def suits(self, unit: str) -> bool:
        """Whether this is of the same kind as an SI unit, in which a leading "/" stands for money."""
        wanted = measure(unit)
        if wanted is None or wanted.powers != self.powers:
            return False
        return not self.mark or (self.mark == "money") == unit.startswith(("/", "money"))


@lru_cache(maxsize=1024)
def measure(text: str) -> Measure | None:
    """The unit that text such as "ct/kWh" or "/kW^2/h" names, if any. Each "/" divides by the one name after it."""
    text = unicodedata.normalize("NFKC", plain(text).replace("²", "^2").replace("³", "^3")).strip()
    if whole := _known(text):
        return whole
    result = Measure()
    for k, (divide, name, power) in enumerate(re.findall(r"(/|\bper\b)? *([^\s/*·^]+)(?:\^(-?\d))?", text)):
        if (part := _known(name) or _named(name)) is None or (part.mark == "money" and (k or divide)):
            return None
        if not k and not divide:
            result = Measure(mark=part.mark)
        result = result.times(part, int(power or 1) * (-1 if divide else 1))
    return None if re.search(r"[/*·^] *(?:$|[/*·^])|\^(?!-?\d(?!\d))", text) else result


def _known(text: str) -> Measure | None:
    """Power, energy, voltage, current and prices, spelled in any way that a data file may."""
    unit = parse_unit(re.sub(r"(?<=W)p$", "", text))
    if unit is None or unit.si.removeprefix("/") not in _POWERS:
        return None
    return _sized(unit.si, unit.scale, "money" if unit.si.startswith("/") else "")


def _sized(si: str, scale: float, mark: str = "") -> Measure:
    sign = -1 if si.startswith("/") else 1
    return Measure(scale, tuple(sign * power for power in _POWERS[si.removeprefix("/")]), mark)


def _named(name: str) -> Measure | None:
    if name in ("%", "percent", "fraction"):
        return Measure(1.0 if name == "fraction" else 0.01, mark="share")
    if name == "money" or re.fullmatch(CURRENCY, name, re.I):
        return Measure(mark="money")
    for prefix, factor in _PREFIXES.items():
        if name.startswith(prefix) and (found := _PREFIXED.get(name[len(prefix) :])):
            return _sized(found[0], factor * found[1])
    for pattern, (si, scale) in _WORDS.items():
        if re.fullmatch(pattern, name, re.I):
            return _sized(si, scale)
    if not name.isupper() and (price := parse_unit(f"{name}/J")):  # cents, by any of their names
        return Measure(price.scale, mark="money")
    return None


def kind(unit: str) -> str:
    """What an SI unit measures, in words."""
    return _EXAMPLES[unit][0] if unit in _EXAMPLES else f"a value in {unit}"


def kind_of(found: Measure) -> str:
    """What a written unit measures, in words."""
    return next((kind(unit) for unit in _EXAMPLES if found.suits(unit)), "another kind of quantity")


def split(value: object, what: str) -> tuple[float, Measure] | None:
    """A value's number and unit as written, or None if it is not a quantity."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    if not isinstance(value, str):
        return (float(value), Measure()) if abs(value) < 1e300 else None
    text = plain(value).strip()
    match = _QUANTITY.fullmatch(text) if len(text) < 200 else None
    found = match and measure(f"{match['lead'] or ''} {match['unit']}")
    if not match or not found:
        return None
    number = _number(match["sign"] + match["number"], f'{what} is "{text}"')
    return (number, found) if math.isfinite(number * found.scale) else None


def to_si(value: object, unit: str, what: str) -> float:
    """A written value in the SI `unit`. Only zero, shares, money and plain numbers may come without a unit."""
    label = _EXAMPLES.get(unit, ("", unit))[1]
    shown = f'"{value}"' if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else repr(value)
    example = f'"{f"10 {label}".replace(" %", "%")}"' if label else "10"
    parts = split(value, what)
    if parts is None:
        raise DataError(f"{what} is {shown[:80]}, which is not understood. Give {kind(unit)}, such as {example}.")
    number, found = parts
    if found.suits(unit):
        return number * found.scale
    if found != Measure():
        raise DataError(f"{what} is {shown}, which is {kind_of(found)}. Give {kind(unit)}, such as {example}.")
    if number:
        written = " or ".join(f'"{number:g} {each}"' for each in dict.fromkeys([_SMALLER.get(unit, label), label]))
        raise DataError(f"{what} is {shown}, without a unit. Write {kind(unit)} with one, as in {written}.")
    return 0.0


def _number(text: str, context: str) -> float:
    """The value of digits with either decimal mark; NaN if they are malformed."""
    digits, _, exponent = re.sub("[ '’_]", "", text).lower().partition("e")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        raise DataError(
            f"{context}, where the comma may mark thousands or decimals. "
            f"Write {digits.replace(',', '')} or {digits.replace(',', '.').rstrip('0').rstrip('.')}."
        )
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d00", digits) and not exponent:
        message = f"{context}, read as {float(digits):g}. If the point marks thousands, leave it out."
        warnings.warn(message, OximalWarning, stacklevel=2)
    elif digits.count(".") + digits.count(",") > 1:
        grouped = re.fullmatch(r"[-+]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", digits)
        digits = digits.replace(grouped[1], "") if grouped else "nan"
    try:
        return float(digits.replace(",", ".") + (f"e{exponent}" if exponent else ""))
    except ValueError:
        return math.nan
