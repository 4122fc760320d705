import pytest
from hypothesis import given
from hypothesis import strategies as st

import oximal as ox
from oximal.scenario.quantities import to_si

WRITTEN = [
    ("10 kWh", "J", 3.6e7),
    ("3MJ", "J", 3e6),
    ("5 kWp", "W", 5e3),
    ("\u22122.5\xa0MW", "W", -2.5e6),
    ("20 mW", "W", 0.02),
    ("1 500 W", "W", 1500),
    ("1,234.5 W", "W", 1234.5),
    ("1.234,5 W", "W", 1234.5),
    ("1,234,567 W", "W", 1234567),
    ("0,125 kW", "W", 125),
    ("1e3 W", "W", 1e3),
    ("0.30 /kWh", "/J", 0.3 / 3.6e6),
    ("0,30 €/kWh", "/J", 0.3 / 3.6e6),
    ("$0.30/kWh", "/J", 0.3 / 3.6e6),
    ("30 ct/kWh", "/J", 0.3 / 3.6e6),
    ("82 EUR/MWh", "/J", 82 / 3.6e9),
    ("12 EUR/kW", "/W", 0.012),
    ("50 ct/kW", "/W", 5e-4),
    ("9 per kg", "/kg", 9),
    ("0.05 /kW²/h", "/s/W^2", 0.05 / 1e6 / 3600),
    ("90%", "fraction", 0.9),
    (0.9, "fraction", 0.9),
    ("2.4 %/day", "fraction/s", 0.024 / 86400),
    ("1 mH", "H", 1e-3),
    ("470 µF", "F", 470e-6),
    ("50 mΩ", "Ω", 0.05),
    ("0.121 ohm", "Ω", 0.121),
    ("400 W/h", "W/s", 400 / 3600),
    ("0.5 A/V", "A/V", 0.5),
    ("15min", "s", 900),
    ("2 days", "s", 172800),
    ("2.50 EUR", "money", 2.5),
    (0, "W", 0),
]


@pytest.mark.parametrize(("text", "unit", "value"), WRITTEN)
def test_units_as_people_write_them(text, unit, value):
    assert to_si(text, unit, "x") == pytest.approx(value, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("10 kW", "J", "which is a power. Give an energy"),
        ("0.3 kWh", "/J", "which is an energy. Give a price"),
        ("1 H", "s", "an inductance"),
        ("30 ct", "fraction", "which is money"),
        ("5%", "money", "which is a share"),
        ("0 V", "W", "a voltage"),
        (10, "J", 'without a unit.*"10 kWh"'),
        ("900", "s", 'without a unit.*"900 s"'),
        ("1,500 W", "W", "thousands or decimals. Write 1500 or 1.5"),
        *[
            (t, "W", "not understood")
            for t in ("1.2.3 W", "1 5 W", "5 kW/", "5 W^", "kW", "", "1e999 W", "2*3 W", True)
        ],
        ("15m", "s", "not understood"),
        (float("nan"), "fraction", "not understood"),
    ],
)
def test_refusals_name_cause_and_remedy(text, unit, message):
    with pytest.raises(ox.DataError, match=message):
        to_si(text, unit, "x")


def test_a_point_that_may_mark_thousands_warns():
    with pytest.warns(ox.OximalWarning, match="read as 1.5"):
        assert to_si("1.500 W", "W", "x") == 1.5


@given(st.integers(-(10**8), 10**8), st.sampled_from(".,"), st.sampled_from(["", " ", "\xa0"]))
def test_either_decimal_mark_gives_the_same_value(hundredths, mark, space):
    text = f"{hundredths / 100:.2f}".replace(".", mark) + space + "kW"
    assert to_si(text, "W", "x") == pytest.approx(10 * hundredths, rel=1e-14)


@given(st.lists(st.sampled_from([*"0159.,-e /^*%€", "kW", "h", "ct", "per", "ohm", "^9", "^-9"]), max_size=8))
def test_any_text_gives_a_number_or_a_data_error(parts):
    try:
        assert abs(to_si("1" + "".join(parts), "W", "x")) < float("inf")
    except ox.DataError as error:
        assert str(error).startswith("x is")
