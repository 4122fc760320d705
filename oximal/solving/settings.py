"""What a user may ask of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from oximal.circuits.arguments import number
from oximal.errors import ModelError
from oximal.profiles.clock import Duration, duration
from oximal.records.findings import TOLERANCE


@dataclass(frozen=True)
class Settings:
    """IPOPT's own options, and a time limit in seconds."""

    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit: float | None = None


def read_settings(options: Mapping[str, Any] | None, time_limit: Duration) -> Settings:
    if not isinstance(options, Mapping | None):
        raise ModelError(f"options is {options!r}. Give a dict of IPOPT's options, such as {{'max_iter': 100}}.")
    plain = {str(key).removeprefix("ipopt."): value for key, value in (options or {}).items()}
    return Settings(plain, None if time_limit is None else duration(time_limit, "time_limit"))


def read_tolerance(tolerance: float | None) -> float:
    return TOLERANCE if tolerance is None else number("tolerance", tolerance, least=1e-8, most=1)
