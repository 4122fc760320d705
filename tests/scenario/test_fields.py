"""The format against the classes and functions that it mirrors."""

import inspect

import pandas as pd
import pytest

import oximal as ox
from oximal.circuits import field_units
from oximal.problems.constraints import Constraint
from oximal.problems.objectives import Objective
from oximal.scenario import fields, settings
from oximal.scenario.document import Entry
from oximal.scenario.feeds import ARRAY_UNITS
from oximal.scenario.objects import Objects
from oximal.scenario.profiles import Profiles
from oximal.scenario.quantities import measure

COMPONENTS = list(fields.public_classes(fields.under(ox.Component)))


def example(cls, field):
    """A value for a field as a file would give it, and what it should become."""
    takes, unit = fields.accepts(field), field_units.unit_of(cls, field.name)
    if unit is None:
        for word, pair in {
            "str": ("hall", "hall"),
            "bool": (True, True),
            "int": (3, 3),
            "Duration": ("2min", 120),
            "Time": ("2025-06-01 12:00", pd.Timestamp("2025-06-01 12:00")),
        }.items():
            if word in takes and "float" not in takes:
                return pair
        assert field.name in fields.CURVES, f"Give {cls.__name__}.{field.name} a unit in oximal/scenario/fields.py."
        return {"type": "Curve", "coefficients": [0]}, ox.Curve(0)
    if "Sequence" in takes:
        return [[f"2 {each}" for each in unit.split(", ")]], [(2,) * len(unit.split(", "))]
    return f"2 {unit}", 2


@pytest.mark.parametrize("cls", COMPONENTS, ids=lambda cls: cls.__name__)
def test_every_field_of_every_component_is_reachable_and_has_a_unit(cls, tmp_path):
    examples = {name: example(cls, field) for name, field in fields.fields_of(cls).items() if name != "name"}
    needed = {name: examples[name][0] for name in examples if fields.is_needed(fields.fields_of(cls)[name])}
    objects = Objects(Profiles(Entry({}), tmp_path, None), ())
    for name, (written, meant) in examples.items():
        table = {"type": cls.__name__, **needed, name: written}
        if name == "rating" and "available" in table:
            table["available"] = "50%"
        assert getattr(objects.component("part", Entry(table, "part")), name) == meant


def test_the_built_in_components_are_found():
    assert {ox.Series, ox.Parallel, ox.Storage, ox.GridTie, ox.Generator} <= set(COMPONENTS)


def test_every_number_of_the_other_classes_has_a_unit():
    classes = [*fields.public_classes(lambda cls: issubclass(cls, Objective | Constraint))]
    classes += map(fields.public_class, fields.FORECASTERS)
    for cls in classes:  # it grows, by the classes that fields name
        for name, field in fields.fields_of(cls).items():
            takes = fields.accepts(field)
            classes += [inner for inner in map(fields.public_class, takes) if inner and inner not in classes]
            if takes & {"float", "ProfileLike"} and name not in (*fields.LIKE_QUANTITY, "price"):
                assert field_units.unit_of(cls, name) is not None, f"{cls.__name__}.{name}"


def test_every_unit_is_known():
    units = [*field_units.UNITS.values(), *ARRAY_UNITS.values(), *sum(fields.CURVES.values(), ())]
    assert [part for unit in units for part in unit.split(", ") if measure(part) is None] == []


@pytest.mark.parametrize(
    ("section", "function"), [("plan", ox.plan), ("planner", ox.Planner), ("simulation", ox.simulate)]
)
def test_settings_are_the_arguments_in_python(section, function):
    arguments = set(inspect.signature(function).parameters) - {"grid", "objective", "constraints", "progress"}
    assert set(settings.KEYS[section]) == arguments
