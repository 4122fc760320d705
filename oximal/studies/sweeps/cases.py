"""From a sweep's `parameters` to its cases, checked against the function and given their seeds."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, KeysView, Mapping, Sequence, ValuesView
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from oximal.errors import ModelError, suggest
from oximal.studies.sweeps.fingerprint import case_seeds

MAX_CASES = 1_000_000
_ARRAYS = (np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)
_ORDERED = (Sequence, Iterator, KeysView, ValuesView, *_ARRAYS)


class Case(NamedTuple):
    """What the function is given, and what the table shows for it."""

    arguments: dict[str, Any]
    shown: dict[str, Any]


def read_cases(parameters: Any) -> list[Case]:
    if isinstance(parameters, pd.DataFrame):
        if not parameters.columns.is_unique:
            raise ModelError("The table of cases repeats a column name. Give each parameter once.")
        parameters = parameters.to_dict("records")
    if isinstance(parameters, Mapping):
        cases = _product(parameters)
    else:
        cases = []
        for case in _listed(parameters, "parameters", "Give a dict of name to values, or a list of dicts."):
            if not isinstance(case, Mapping):
                raise ModelError(f"A case is a {type(case).__name__}. Give each as a dict of name to value.")
            cases.append(Case(dict(case), dict(case)))
    for name in {name for case in cases for name in case.arguments}:
        if not isinstance(name, str):
            raise ModelError(f"A parameter is named {name!r}. Use text, for it is passed as a keyword.")
        if name == "error":
            raise ModelError("A parameter is named 'error', which is the table's column for failures. Rename it.")
    return cases


def _product(parameters: Mapping[str, Any]) -> list[Case]:
    if not parameters:
        raise ModelError("parameters is empty. Give at least one name and its values.")
    axes = []
    for name, values in parameters.items():
        what, remedy = f"The parameter {name!r}", "Give a list of values; for a single one, write [value]."
        if isinstance(values, dict):
            axes.append(_listed(list(values.items()), what, remedy))
        else:
            axes.append([(value, value) for value in _listed(values, what, remedy)])
    if (count := math.prod(map(len, axes))) > MAX_CASES:
        raise ModelError(f"The parameters make {count:,} cases; the most is {MAX_CASES:,}. Give fewer values.")
    return [
        Case(
            arguments={name: value for name, (_, value) in zip(parameters, picks, strict=True)},
            shown={name: label for name, (label, _) in zip(parameters, picks, strict=True)},
        )
        for picks in itertools.product(*axes)
    ]


def _listed(values: Any, what: str, remedy: str) -> list[Any]:
    if not isinstance(values, _ORDERED) or isinstance(values, (str, bytes)) or getattr(values, "ndim", 1) == 0:
        raise ModelError(f"{what} is of type {type(values).__name__}. {remedy}")
    listed = list(itertools.islice(values, MAX_CASES + 1))
    if not listed:
        raise ModelError(f"{what} is empty, so there is no case to run. {remedy}")
    if len(listed) > MAX_CASES:
        raise ModelError(f"{what} has more than {MAX_CASES:,} entries. Give fewer.")
    return listed


def with_seeds(function: Callable[..., Any], cases: list[Case], seed: int | None) -> list[Case]:
    """The cases, with a seed where the function takes one and the case has none, checked against its signature."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions declare none
        signature = inspect.signature(lambda **keywords: None)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    fixed = isinstance(function, functools.partial) and "seed" in function.keywords
    takes_seed = not fixed and ("seed" in signature.parameters or (takes_any and seed is not None))
    unseeded = [case for case in cases if takes_seed and "seed" not in case.arguments]
    if seed is not None and not unseeded:
        raise ModelError(
            f"seed={seed} would have no effect. Give the function a parameter named 'seed' that the cases do not "
            "set, or leave seed out."
        )

    for names in dict.fromkeys(tuple(case.arguments) for case in cases):
        for name in names:
            if name not in signature.parameters and not takes_any:
                raise ModelError(f"The function has no parameter {name!r}. {suggest(name, signature.parameters)}")
        try:
            signature.bind(**dict.fromkeys([*names, "seed"] if takes_seed else names))
        except TypeError as error:
            raise ModelError(
                f"The function cannot be called with the keywords {list(names)}: {error}. Give every parameter "
                "values or a default."
            ) from None

    for case, own in zip(unseeded, case_seeds(int(seed or 0), [c.arguments for c in unseeded]), strict=True):
        case.arguments["seed"] = case.shown["seed"] = own
    return cases
