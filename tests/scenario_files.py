"""Fixtures that write a small scenario, read it, and run the command on it."""

from pathlib import Path
from types import SimpleNamespace

import pytest

import oximal as ox
from oximal.cli.main import app

SITE = """
[components.home]
type = "Parallel"
voltage = "380 V"

[components.house]
type = "Load"
bus = "home"
power = POWER

[components.battery]
type = "Storage"
bus = "home"
capacity = "4 kWh"
power_max = "1 kW"

[components.utility]
type = "GridTie"
bus = "home"
buy = BUY
import_max = "3 kW"
export_max = 0

[[objectives]]
type = "Cost"
"""
HOURS = 'start = "2025-06-02 10:00", step = "1h"'


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes scenario.toml in an empty working folder: a small site, with parts replaced and `more` appended."""
    monkeypatch.chdir(tmp_path)

    def write(more="", *, top="", power=None, buy=None, swap=()):
        text = SITE.replace("POWER", power or f'{{ values = [1, 2, 1, 2], unit = "kW", {HOURS} }}')
        text = text.replace("BUY", buy or f'{{ values = [10, 40, 20, 30], unit = "ct/kWh", {HOURS} }}')
        text = f"format = 1\n{top}\n{text}\n{more}\n"
        for old, new in dict(swap).items():
            assert old in text
            text = text.replace(old, new)
        Path("scenario.toml").write_text(text, encoding="utf-8")
        return Path("scenario.toml")

    return write


@pytest.fixture
def read(write):
    return lambda *args, **parts: ox.read_scenario(write(*args, **parts))


@pytest.fixture
def oximal(tmp_path, monkeypatch, capfd):
    """Runs the command in this process. Any exception but an exit fails the test, as a traceback would."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            app(list(arguments), prog_name="oximal")
        out, err = capfd.readouterr()
        return SimpleNamespace(code=ended.value.code, out=out, err=err)

    return run
