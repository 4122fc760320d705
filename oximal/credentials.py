"""Passwords and tokens, which come from the environment or a file and are never shown."""

from __future__ import annotations

import contextlib
import os
import urllib.parse
from pathlib import Path

from oximal.errors import DataError

# A scenario cannot name others, so it cannot send any other variable or file to a server of its choosing.
NAMES = ("OXIMAL_TOKEN", "OXIMAL_MQTT_PASSWORD", "OXIMAL_HOME_ASSISTANT_TOKEN", "OXIMAL_ENTSOE_TOKEN")
_known: set[str] = set()


def secret(name: str) -> str:
    """The value of the variable, or the contents of the file that NAME_FILE names; "" if there is neither."""
    value = os.environ.get(name, "").strip()
    if not value and (path := os.environ.get(f"{name}_FILE")):
        try:
            value = Path(path).expanduser().read_text(encoding="utf-8").strip()
        except (OSError, ValueError):
            raise DataError(f"{name}_FILE names a file that cannot be read as text. Check its path.") from None
    if not value.isprintable():
        raise DataError(f"{name} has a line break or another control character. Give it on one line.")
    return remembered(value)


def remembered(value: str) -> str:
    if value:
        _known.update({value, urllib.parse.quote_plus(value)})
    return value


def redacted(text: str) -> str:
    """Text without any secret, such as a server's reply that repeats one."""
    for name in NAMES:
        with contextlib.suppress(DataError):  # whoever needs that one reports it
            secret(name)
    for value in sorted(_known, key=len, reverse=True):
        text = text.replace(value, "***")
    return text
