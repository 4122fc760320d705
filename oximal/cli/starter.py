"""`oximal init`: a first scenario."""

from __future__ import annotations

import os
import shlex
from importlib import resources
from pathlib import Path

from oximal.cli.terminal import harmless, say
from oximal.errors import DataError


def init(path: Path) -> None:
    text = resources.files("oximal.cli").joinpath("starter.toml").read_bytes()
    try:
        with open(os.path.expanduser(path), "xb") as file:
            file.write(text)
    except FileExistsError:
        raise DataError(f"{path} exists already, and is left as it is. Give another file name.") from None
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Give a name in a writable folder.") from None
    say(harmless(f"Wrote {path}. Edit it, or run it as it stands: oximal plan {shlex.quote(str(path))}"))
