"""Nodes that the search adds."""

from types import SimpleNamespace

import numpy as np

from oximal.collocation.mesh_choice import with_turn_nodes


def test_a_turn_gets_no_element_too_short_to_resolve_a_ramp():
    nodes, turns = np.array([0.0, 300, 600]), np.array([299.999, 100, 100.001, 450])
    ramped, plain = (SimpleNamespace(slew_times=slews) for slews in ({"diesel.power": 600.0}, {}))
    assert with_turn_nodes(ramped, nodes, turns).tolist() == [0, 100, 300, 450, 600]
    assert len(with_turn_nodes(plain, nodes, turns)) == 7
