"""Every public name is a promise. surface.txt lists them; a change may add to it, but never take from it."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import oximal as ox
from oximal import discretization

PINNED = Path(__file__).with_name("surface.txt")


def arguments(function):
    """Names in order, with a * before the keyword-only ones and a = after those that have a default."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if p.name != "self" and not p.name.startswith("_"):
            found.append(
                "*" * (p.kind is p.VAR_POSITIONAL)
                + "**" * (p.kind is p.VAR_KEYWORD)
                + p.name
                + "=" * (p.default is not p.empty)
            )
    return f"({', '.join(found)})"


def describe(name, thing):
    if inspect.isclass(thing):
        plain = thing is ox.Controller or (issubclass(thing, Exception) and "__init__" not in vars(thing))
        yield name + ("" if plain else arguments(thing))
        for member, value in inspect.getmembers(thing):
            if not (
                member.startswith("_")
                or hasattr(Exception, member)
                or member in getattr(thing, "__dataclass_fields__", ())
            ):
                yield f"{name}.{member}" + (arguments(value) if inspect.isroutine(value) else "")
    elif inspect.ismodule(thing):
        own = inspect.getmembers(thing, lambda f: inspect.isfunction(f) and f.__module__ == thing.__name__)
        yield from (f"{name}.{member}{arguments(value)}" for member, value in own if not member.startswith("_"))
    else:
        yield name + (arguments(thing) if callable(thing) else f" = {thing:g}")


def surface():
    things = {name: getattr(ox, name) for name in ox.__all__}
    things |= {f"discretization.{name}": getattr(discretization, name) for name in discretization.__all__}
    return [line for name in sorted(things) for line in describe(name, things[name])]


def test_the_public_surface_is_the_pinned_one():
    assert surface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_manual_mentions_every_public_name():
    root = PINNED.parent.parent
    words = set(
        re.findall(
            r"\w+", " ".join(p.read_text(encoding="utf-8") for p in (root / "docs").glob("*.md") if p.stem != "api")
        )
    )
    assert [name for name in ox.__all__ if name not in words] == []
    listed = re.findall(
        r"(?m)^\.\. auto\w+:: (?:oximal\.)?(\w+)$", (root / "docs" / "api.md").read_text(encoding="utf-8")
    )
    assert {name for name in ox.__all__ if callable(getattr(ox, name))} <= set(listed)


def test_importing_and_planning_load_nothing_heavy():
    code = """
import sys, oximal as ox
assert not {"pandas", "casadi"} & set(sys.modules)
grid = ox.Microgrid(ox.Parallel("home", 380), ox.Load("house", "home", 100), ox.GridTie("utility", "home"))
ox.Planner(grid, ox.Cost(), horizon=60).replan(0)
heavy = {"matplotlib", "typer", "dask", "pvlib", "networkx", "jinja2", "scipy.optimize", "highspy"}
print(sorted(heavy & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
