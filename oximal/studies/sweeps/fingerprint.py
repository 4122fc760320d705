"""Digests of values and code that are the same in every process: a case's seed, and its key on disk.

A hash of the pickle would not do. It varies with the order of sets and with which objects are shared, and it
holds only the name of an importable function, so it would miss an edit.
"""

from __future__ import annotations

import contextlib
import copyreg
import datetime
import dis
import functools
import hashlib
import importlib
import importlib.util
import sys
import sysconfig
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import ModelError, OximalWarning

Arguments = Mapping[str, Any]

# What Python itself adds to a class, some of it only once the class has been copied or inspected.
_BOOKKEEPING = {
    "__dict__", "__weakref__", "__doc__", "__slotnames__", "__annotations__", "__annotations_cache__",
    "__annotate_func__", "__firstlineno__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__",
    "__parameters__", "_abc_impl",
}  # fmt: skip


def case_seeds(root: int, cases: Sequence[Arguments]) -> list[int]:
    """A 32-bit seed for each case, which every random generator accepts. 1 and 1.0 give the same one."""

    def whole(value: Any) -> Any:
        return int(value) if isinstance(value, (float, np.floating)) and float(value).is_integer() else value

    digests = _case_digests([{name: whole(value) for name, value in case.items()} for case in cases])
    return [int.from_bytes(_hash(str(root), digest)[:4], "big") for digest in digests]


def case_keys(function: Callable[..., Any], cases: Sequence[Arguments]) -> list[str]:
    """A name for each call, which changes with the arguments, the code and the versions of the libraries it uses."""
    walk = _Walk()
    try:
        code = walk.digest(function)
    except Exception as error:
        raise ModelError(
            f"Cannot tell whether the function has changed between calls ({error}). Use a plain function, or leave "
            "cache out."
        ) from error
    if walk.opaque:
        warnings.warn(
            f"The cache cannot notice changes in {', '.join(sorted(walk.opaque))}, which the function uses. "
            "After such a change, use a new cache folder.",
            OximalWarning,
            stacklevel=3,
        )
    common = _hash(code, *_versions(walk.libraries | {"oximal"}))
    return [_hash(common, digest).hex()[:32] for digest in _case_digests(cases)]


def _case_digests(cases: Sequence[Arguments]) -> list[bytes]:
    known: dict[int, bytes] = {}  # one grid may be in thousands of cases
    for case in cases:
        for name, value in case.items():
            if id(value) not in known:
                try:
                    known[id(value)] = _Walk().digest(value)
                except Exception as error:
                    raise ModelError(
                        f"The parameter {name!r} has a {type(value).__name__} that cannot be identified for a seed "
                        f"or the cache ({error}). Pass what it is made from, and make it inside the function."
                    ) from error
    return [_hash(*(_hash(name, known[id(case[name])]) for name in sorted(case))) for case in cases]


def _hash(*parts: str | bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8, "big") + data)
    return digest.digest()


def _versions(libraries: set[str]) -> list[str]:
    return [f"{name} {getattr(sys.modules.get(name), '__version__', '')}" for name in sorted(libraries)]


def _is_library_at(top: str, file: str | None) -> bool:
    """Whether a module is known by its version, as opposed to the user's own, which is known by its code."""
    if top in ("oximal", "__main__"):
        return top == "oximal"
    path = PurePath(file or "")
    if top in sys.stdlib_module_names:  # the name alone would pass a user's profile.py
        return not path.is_absolute() or path.suffix != ".py" or path.is_relative_to(sysconfig.get_path("stdlib"))
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


class _Walk:
    """Follows a value into all that it holds, and the user's code into all that it names."""

    def __init__(self) -> None:
        self.libraries: set[str] = set()
        self.opaque: set[str] = set()
        self._depth = 0
        self._seen: dict[int, tuple[Any, bytes]] = {}  # holds the value too, lest its id be reused

    def digest(self, value: Any) -> bytes:
        if isinstance(value, (np.datetime64, datetime.datetime)):
            stamp = pd.Timestamp(value)
            return _hash("stamp", stamp.isoformat(), str(stamp.tz))
        if isinstance(value, (np.timedelta64, datetime.timedelta)):
            return _hash("duration", pd.Timedelta(value).isoformat())
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, complex):
            return _hash("number", repr(value))
        if type(value) in (str, bytes):
            return _hash(type(value).__name__, value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, _hash("cycle", str(self._depth))
            self._depth += 1
            try:
                self._seen[id(value)] = value, _hash(*map(self.digest, self._parts(value)))
            except Exception:
                del self._seen[id(value)]
                raise
            finally:
                self._depth -= 1
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Sequence[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *value]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *value.items()]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if kind is np.ndarray:
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return ["array", str(value.dtype), value.shape, content]
        if isinstance(value, (pd.Index, pd.Series, pd.DataFrame)):
            return _pandas_parts(value)
        if isinstance(value, datetime.tzinfo) and (zone := getattr(value, "key", None)):
            return ["zone", zone]
        if isinstance(value, PurePath):
            return ["path", str(value)]
        if isinstance(value, types.CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars
            return ["code", value.co_code, value.co_exceptiontable, value.co_consts, counts, names]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, types.ModuleType):
            self._is_library(value.__name__)
            return ["module", value.__name__]
        if isinstance(value, property):
            return ["property", value.fget, value.fset]
        if isinstance(value, functools.cached_property):
            return ["property", value.func]
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, (staticmethod, classmethod, functools._lru_cache_wrapper)):
            return [kind.__name__, value.__wrapped__]
        return self._object_parts(value)

    def _object_parts(self, value: Any) -> Sequence[Any]:
        kind = type(value)
        reducer = copyreg.dispatch_table.get(kind)
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return ["global", kind, reduced]
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict):  # an object is the same before and after it has cached something
            cached = {name for name in state if isinstance(getattr(kind, str(name), None), functools.cached_property)}
            state = {name: item for name, item in state.items() if name not in cached} or None
        return ["object", kind, make, arguments, state, list(items or ()), list(pairs or ())]

    def _class_parts(self, kind: type) -> Sequence[Any]:
        if self._is_library(kind.__module__):
            return ["class", kind.__module__, kind.__qualname__]
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _BOOKKEEPING and not isinstance(member, types.MemberDescriptorType)
        }
        return ["class", kind.__qualname__, kind.__bases__, *self._named(members)]

    def _function_parts(self, function: types.FunctionType) -> Sequence[Any]:
        # A decorator's wrapper borrows the __module__ of what it wraps, but not the globals.
        library = self._is_library(function.__globals__.get("__name__") or "")
        if library and "<locals>" not in function.__code__.co_qualname:
            return ["function", function.__module__, function.__qualname__]
        used = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # empty until its variable is assigned
                used[name] = cell.cell_contents
        if not library:
            self._add_globals(function, used)
        return ["function", function.__code__, function.__defaults__, function.__kwdefaults__, *self._named(used)]

    def _add_globals(self, function: types.FunctionType, used: dict[str, Any]) -> None:
        """Add the globals that a function reads, and what it takes from the user's own modules."""
        attributes = set()
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                attributes.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                used.update(self._imported(step.argval, function.__globals__.get("__package__")))
        modules = [value for value in used.values() if isinstance(value, types.ModuleType)]
        for module in modules:  # grows as submodules turn up
            if not self._is_library(module.__name__):
                for name in attributes & vars(module).keys():
                    member = used[f"{module.__name__}.{name}"] = vars(module)[name]
                    if isinstance(member, types.ModuleType) and member not in modules:
                        modules.append(member)

    def _imported(self, name: str, package: str | None) -> dict[str, types.ModuleType]:
        """The user's modules that an import inside a function may mean, as an absolute or a relative one."""
        found = {}
        for full in (name, f"{package}.{name}".rstrip(".") if package else ""):
            top = full.partition(".")[0]
            try:
                if top and (spec := importlib.util.find_spec(top)) and not _is_library_at(top, spec.origin):
                    found[f"import {full}"] = importlib.import_module(full)
                    found[f"import {top}"] = sys.modules[top]
            except (ImportError, ValueError):  # if it matters, the cases will fail and say so
                continue
        return found

    def _named(self, values: Mapping[str, Any]) -> Iterator[bytes]:
        for name in sorted(values):
            try:
                yield _hash(name, self.digest(values[name]))
            except Exception:  # a lock or an open file must not rule out a cache
                self.opaque.add(f"{name!r} ({type(values[name]).__name__})")

    def _is_library(self, module: str) -> bool:
        """Also notes the library, whose version then stands for its code."""
        top = module.partition(".")[0]
        library = _is_library_at(top, getattr(sys.modules.get(module) or sys.modules.get(top), "__file__", None))
        if library:
            self.libraries.add(top)
        return library


def _pandas_parts(value: Any) -> Sequence[Any]:
    """By content, since equal frames can be laid out differently in memory."""
    if isinstance(value, pd.DataFrame):
        return ["frame", value.index, value.columns, *(column.reset_index(drop=True) for _, column in value.items())]
    content = value.to_numpy("datetime64[ns]" if isinstance(value.dtype, pd.DatetimeTZDtype) else None)
    if isinstance(value, pd.Series):
        return ["series", value.name, str(value.dtype), content, value.index]
    return ["index", list(value.names), str(value.dtype), content, getattr(value, "freqstr", None)]
