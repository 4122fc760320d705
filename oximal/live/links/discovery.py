"""The entities that Home Assistant makes from retained messages."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterator

import oximal
from oximal.live.settings import MODES, Broker
from oximal.live.site import Site

_CLASSES = {"W": "power", "A": "current", "V": "voltage"}


def slug(name: str) -> str:
    """A name in the letters that a topic and an id may have. Names that differ keep differing."""
    plain = re.sub(r"[^A-Za-z0-9-]", "_", name)
    return (
        plain
        if re.fullmatch(r"[A-Za-z0-9-]+(\.[A-Za-z0-9]+)?", name)
        else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    )


def configurations(site: Site, broker: Broker) -> Iterator[tuple[str, str]]:
    """The topic and payload of each entity."""
    prefix, node = broker.prefix, slug(broker.prefix)
    expiring = {"expire_after": math.ceil(site.live.valid_for)}
    entities: dict[tuple[str, str], dict[str, object]] = {
        ("select", "mode"): {
            "name": "Mode",
            "command_topic": f"{prefix}/mode/set",
            "state_topic": f"{prefix}/mode",
            "options": MODES,
        },
        ("sensor", "status"): {
            "name": "Status",
            "state_topic": f"{prefix}/status",
            "json_attributes_topic": f"{prefix}/health",
            **expiring,
        },
    }
    for name in site.dae.setpoints:
        own = {
            "name": f"{name.replace('.', ' ')} set-point",
            "state_topic": f"{prefix}/setpoint/{slug(name)}",
            **expiring,
        }
        if (unit := site.dae.units[name]) in _CLASSES:
            own |= {"device_class": _CLASSES[unit], "unit_of_measurement": unit, "state_class": "measurement"}
        entities["sensor", slug(name)] = own
    common = {
        "availability_topic": f"{prefix}/availability",
        "device": {"identifiers": [node], "name": "Oximal" if prefix == "oximal" else f"Oximal {prefix}"},
        "origin": {"name": "Oximal", "sw_version": oximal.__version__},
    }
    for (component, key), own in entities.items():
        yield (
            f"{broker.discovery}/{component}/{node}/{key}/config",
            json.dumps({**common, **own, "unique_id": f"{node}_{key}"}),
        )
