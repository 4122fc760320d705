"""The library words its remedies for Python; a scenario's user needs them in TOML."""

import re

_REWORDED = {
    r"(?<=\w=)True\b": "true",
    r"(?<=\w=)False\b": "false",
    r"(?:(?<=give )|(?<=or ))None\b": '"none"',
    r"is None, but must be a finite number in SI units": "is missing. Add it",
    r"(?<=\w=\{)('[^']*'): ": r"\1 = ",
    r"Series\.tz_localize gives": 'tz = "Europe/Berlin" or the like, at the top of the scenario, gives',
    r"with ox\.Soft": 'with a constraint of type "Soft"',
    r", or use Series\.clip": "",
}


def reword(message: str) -> str:
    """A library's message, with its remedy as a scenario file spells it."""
    for python, toml in _REWORDED.items():
        message = re.sub(python, toml, message)
    return message
