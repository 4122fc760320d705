"""sweep: run a function over many cases and collect a table."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from typing import Any

import pandas as pd

from oximal.errors import ModelError, OximalWarning
from oximal.progress import progress_bar
from oximal.studies.sweeps.cases import read_cases, with_seeds
from oximal.studies.sweeps.fingerprint import case_keys
from oximal.studies.sweeps.runners import run_in_processes, run_on_cluster, run_serially
from oximal.studies.sweeps.store import Store
from oximal.studies.sweeps.table import Outcome, tabulate
from oximal.studies.sweeps.worker import refuse_while_loading


def sweep(
    function: Callable[..., Any],
    parameters: Mapping[str, Any] | Iterable[Mapping[str, Any]] | pd.DataFrame,
    *,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Call `function(**case)` for every case, and return a table with a row for each, in order.

    Args:
        function: returns a dict, which gives a column for each key, or one value, which gives the column `value`.
            If it has a parameter `seed` that the case does not set, it gets an integer that depends only on
            `seed` and the case's own parameters.
        parameters: a dict of name to values, for every combination with the last name varying fastest; or the
            cases themselves, as a list of dicts or a DataFrame. Values given as a dict of label to value
            appear in the table by their labels.
        seed: the root of the cases' seeds; by default 0.
        workers: how many local processes; by default one a core. With 1, the cases run in this process.
        client: a `dask.distributed.Client` or a scheduler's address, to use in place of local processes.
        cache: a folder that keeps each finished case, so that calling again runs only the rest.
        progress: whether to show a bar, which appears on a terminal only.

    Returns:
        The parameters, `seed` if one was passed, the results, and `error`: the exception of a case that failed,
        as text, and otherwise missing.
    """
    refuse_while_loading()
    _check_settings(function, seed, workers, client)
    cases = with_seeds(function, read_cases(parameters), seed)
    outcomes: dict[int, Outcome] = {}
    store = None
    if cache is not None:
        keys = case_keys(function, [case.arguments for case in cases])
        store = Store(cache)
        outcomes = {i: Outcome(kept) for i, key in enumerate(keys) if (kept := store.read(key)) is not None}

    if waiting := {i: case.arguments for i, case in enumerate(cases) if i not in outcomes}:
        if client is not None:
            finished = run_on_cluster(function, waiting, client)
        elif workers == 1:
            finished = run_serially(function, waiting)
        else:
            finished = run_in_processes(function, waiting, workers)
        failed = 0
        with closing(finished), progress_bar("Sweep", len(cases), progress, len(outcomes)) as advance:
            for i, outcome in finished:
                # A failure is not kept, for its cause may be gone by the next call.
                if store is not None and outcome.error is None:
                    outcome = Outcome(store.write(keys[i], outcome.results))
                outcomes[i] = outcome
                failed += outcome.error is not None
                advance(f"{failed} failed" if failed else "")

    if all(outcome.error for outcome in outcomes.values()):
        warnings.warn(f"Every case of the sweep failed, the first with {outcomes[0].error}", OximalWarning, 2)
    return tabulate([case.shown for case in cases], [outcomes[i] for i in range(len(cases))])


def _check_settings(function: Any, seed: Any, workers: Any, client: Any) -> None:
    if not callable(function):
        raise ModelError(f"function is a {type(function).__name__}. Give the function itself, without calling it.")
    for name, value, least in (("seed", seed, 0), ("workers", workers, 1)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least):
            raise ModelError(f"{name} is {value!r}. Give a whole number of at least {least}, or leave it out.")
    if workers is not None and client is not None:
        raise ModelError("Both workers and client are given, but a cluster has its own workers. Leave one out.")
