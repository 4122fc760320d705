"""The price search alone, against markets whose clearing prices are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from oximal.control.market.clearing import PriceSearch


@given(seed=st.integers(0, 10**6), level=st.sampled_from([1e-9, 1e-7, 1.0]))
def test_one_price_is_found_for_steep_and_saturating_bids_on_any_scale(seed, level):
    random = np.random.default_rng(seed)
    starts, widths = random.uniform(0, 3, 5) * level, 10 ** random.uniform(-2, 0.5, 5) * level

    def supply(price):
        return 1e6 * np.clip((price - starts) / widths, 0, 1).sum(keepdims=True)

    demand = random.uniform(0.1e6, 4.9e6, 1)
    found = PriceSearch(level, 1e6, 100.0, 45).clear(np.array([0, 5.0]), demand, lambda price, _: supply(price))
    low, high = (
        brentq(lambda p, d=d: supply(p)[0] - d, 0, 7 * level, xtol=1e-12 * level) for d in demand + [-101, 101]
    )
    assert found.status == "ok" and low <= found.prices[0] <= high


@given(seed=st.integers(0, 10**6))
def test_coupled_prices_solve_the_linear_system_and_the_step_is_remembered(seed):
    random, edges = np.random.default_rng(seed), np.r_[0, 1, 2, 3, 5, 7, 9, 13, 17.0]
    mixing = random.normal(size=(8, 8))
    response = 1e6 * (mixing @ mixing.T + 0.1 * np.eye(8)) / np.diff(edges)[:, None]
    search, calls = PriceSearch(1.0, 1e6, 1.0, 200), []
    for demand in random.uniform(-1e6, 1e6, (6, 8)):
        found = search.clear(edges, demand, lambda prices, _: response @ prices)
        assert found.prices == pytest.approx(np.linalg.solve(response, demand), abs=1e-3)
        calls.append(found.iterations)
    assert calls[-1] < calls[0]


def test_last_prices_are_shifted_to_the_new_intervals():
    search, called = PriceSearch(1.0, 1.0, 1e-9, 45), []

    def ask(prices, _):
        called.append(prices)
        return prices

    search.clear(np.arange(4.0), np.array([1.0, 2, 4]), ask)
    called.clear()
    search.clear(np.arange(1, 5.0), np.array([2.0, 4, 3]), ask)
    assert called[0] == pytest.approx([2, 4, 4])


def test_a_shortage_on_one_interval_leaves_the_others_balanced():
    search = PriceSearch(1.0, 1.0, 1e-4, 100)
    found = search.clear(np.arange(4.0), np.array([0.3, 1.5, 0.6]), lambda prices, _: np.clip(prices / 2, 0, 1))
    assert found.status == "unbalanced" and found.mismatch == pytest.approx(0.5)
    assert found.prices[[0, 2]] == pytest.approx([0.6, 1.2], abs=1e-3)
