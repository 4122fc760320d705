"""Random homes that mix devices and bills, each also as a mixed-integer program that shares no code with Oximal.

The program is in kilowatts and hours, with the heat store's exact decay and a flag for each start of the appliance.
"""

import math

import numpy as np
import pandas as pd
from bills import interval_of
from scipy.optimize import Bounds, LinearConstraint, milp

import oximal as ox
from oximal import kW, kWh

STEPS, HOURS, BIG = 24, 0.5, 200.0


class Program:
    """Expressions are rows of coefficients, whose last entry is a constant."""

    WIDTH = 700

    def __init__(self):
        self.columns, self.rows, self.one = [], [], np.eye(1, self.WIDTH, self.WIDTH - 1)[0]
        self.cost = np.zeros(self.WIDTH)

    def variables(self, count=STEPS, most=np.inf, whole=False):
        first = len(self.columns)
        self.columns += [(top, whole) for top in np.broadcast_to(most, count)]
        return np.eye(count, self.WIDTH, first)

    def given(self, values):
        return np.multiply.outer(values, self.one)

    def within(self, expression, low=-np.inf, high=np.inf):
        rows = np.atleast_2d(expression)
        self.rows.append(LinearConstraint(rows[:, : self.WIDTH - 1], low - rows[:, -1], high - rows[:, -1]))

    def either(self, first, second):
        flags = self.variables(len(first), 1, whole=True)
        self.within(first - BIG * flags, high=0)
        self.within(second + BIG * flags, high=BIG)

    def off_or_between(self, least, most):
        power = self.variables(most=most)
        if least:
            on = self.variables(most=1, whole=True)
            self.within(power - least * on, 0)
            self.within(power - np.max(most) * on, high=0)
        return power

    def least(self):
        most, whole = np.array(self.columns + [(0, False)] * (self.WIDTH - 1 - len(self.columns))).T
        options = {"mip_rel_gap": 2e-4, "time_limit": 60}
        found = milp(self.cost[:-1], constraints=self.rows, integrality=whole, bounds=Bounds(0, most), options=options)
        return found.fun + self.cost[-1]


class Home:
    def __init__(self, seed):
        self.random, self.program = np.random.default_rng(seed), Program()
        self.times = pd.date_range("2025-10-25 18:00", periods=STEPS, freq="30min", tz="Europe/Berlin")
        self.parts, load = [ox.Parallel("home", 230)], self.random.uniform(0.2, 2, STEPS)
        self.parts.append(ox.Load("house", "home", self.series(load) * kW))
        imported, exported = self.program.variables(most=20), self.program.variables(most=5)
        self.program.either(imported, exported)
        supply = self.dc_side(imported, exported)
        for device in (self.car, self.charger, self.appliance, self.heat):
            supply = supply - (device() if self.maybe(0.6) else 0)
        self.program.within(supply + imported - exported, load, load)
        self.tie = self.bill(imported, exported)
        self.grid = ox.Microgrid(
            self.parts, ox.GridTie("utility", "home", import_max=20 * kW, export_max=5 * kW, **self.tie)
        )

    def maybe(self, chance=0.5):
        return bool(self.random.uniform() < chance)

    def series(self, values):
        return pd.Series(values, self.times, dtype=float)

    def dc_side(self, imported, exported):
        p, sun, least = self.program, self.random.uniform(-2, 5, STEPS).clip(0), 1.5 * self.maybe()
        rules = {"grid_charging": self.maybe(0.7), "grid_discharging": self.maybe()}
        store = {
            "capacity": 6 * kWh,
            "power_max": 3 * kW,
            "efficiency": 0.95,
            "charge_min": least * kW,
            "energy_value": 0.2 / kWh,
        }
        self.parts += [
            ox.Parallel("dc", 400),
            ox.PV("roof", "dc", self.series(sun) * kW),
            ox.Storage("battery", "dc", **store, **rules),
            ox.Converter("inverter", "dc", "home", efficiency=0.96, power_max=4 * kW, reverse_max=2 * kW),
        ]
        charge, discharge, forward, reverse = p.off_or_between(least, 3), *(p.variables(most=m) for m in (3, 4, 2))
        pairs = [(charge, imported)] * (not rules["grid_charging"]) + [(discharge, exported)] * (
            not rules["grid_discharging"]
        )
        for pair in [(charge, discharge), (forward, reverse), *pairs]:
            p.either(*pair)
        energy = 3 * p.one + HOURS * np.cumsum(0.95 * charge - discharge / 0.95, axis=0)
        p.within(energy, 0, 6)
        p.within(p.variables(most=sun) + discharge - charge - forward / 0.96 + 0.96 * reverse, 0, 0)
        p.cost -= 0.2 * energy[-1]
        return forward - reverse

    def car(self):
        p, leaves, back, least = self.program, self.random.integers(5, 14), 5 * self.maybe(), 4.14 * self.maybe()
        plugged = 1.0 * ~np.isin(np.arange(STEPS), leaves + np.arange(4))
        trips = {"plugged": self.series(plugged), "driving": 3 * kW, "departure_soc": 0.7, "soc_min": 0.3}
        power = {"charge_min": least * kW, "discharge_max": back * kW, "efficiency": 0.9, "wear_cost": 0.02 / kWh}
        self.parts.append(ox.Vehicle("car", "home", 40 * kWh, 11 * kW, **trips, **power))
        charge, discharge = p.off_or_between(least, 11 * plugged), p.variables(most=back * plugged)
        p.either(charge, discharge)
        energy = 20 * p.one + HOURS * np.cumsum(0.9 * charge - discharge / 0.9 - p.given(3 * (1 - plugged)), axis=0)
        p.within(energy, 12, 40)
        p.within(energy[leaves - 1], 28)
        p.cost += 0.02 * HOURS * discharge.sum(axis=0)
        return charge - discharge

    def charger(self):
        need, inside = self.random.uniform(1.5, 4), np.arange(STEPS) % 12 // 6 == 0
        self.parts.append(
            ox.FlexibleLoad("bike", "home", need * kWh, 3 * kW, *self.times[[0, 6]], power_min=kW, repeat="6h")
        )
        power = self.program.off_or_between(1, 3 * inside)
        self.program.within(HOURS * power.reshape(2, 12, -1).sum(axis=1), need, need)
        return power

    def appliance(self):
        lengths, powers, first = (
            self.random.integers(1, 3, 3),
            self.random.uniform(0.1, 2.5, 3),
            self.random.integers(8),
        )
        stages = [(3600 * HOURS * length, kW * power) for length, power in zip(lengths, powers, strict=True)]
        self.parts.append(ox.Appliance("dryer", "home", stages, *self.times[[first, first + 14]]))
        shape = np.repeat(powers, lengths)
        starts = self.program.variables(15 - len(shape), 1, whole=True)
        self.program.within(starts.sum(axis=0), 1, 1)
        return (
            np.array([np.roll(np.pad(shape, (0, STEPS - len(shape))), first + k) for k in range(len(starts))]).T
            @ starts
        )

    def heat(self):
        p, ambient, least = self.program, self.random.uniform(0, 10, STEPS), 0.8 * self.maybe()
        room = {"temperature_min": 20, "temperature_max": 23, "conductance": 200, "ambient": self.series(ambient)}
        self.parts.append(ox.HeatStore("room", "home", 2.5 * kW, 5 * kWh, 21, cop=3, power_min=least * kW, **room))
        power, temperature, kept = p.off_or_between(least, 2.5), 21 * p.one, math.exp(-0.2 * HOURS / 5)
        for k in range(STEPS):
            temperature = kept * temperature + (1 - kept) * (ambient[k] * p.one + 3 * power[k] / 0.2)
            p.within(temperature, 20, 23)
        return power

    def bill(self, imported, exported):
        p, buy, sell = self.program, self.random.uniform(0.1, 0.45, STEPS), self.random.uniform(-0.02, 0.12, STEPS)
        tie = {"buy": self.series(buy) / kWh, "sell": self.series(sell) / kWh, "standing_charge": 0.04 / 3600}
        tie |= {"netting": "1h" if self.maybe() else None, "billing_period": "1D" if self.maybe() else None}
        p.cost += 0.04 * HOURS * STEPS * p.one

        def groups(length):
            labels = pd.factorize(interval_of(self.times, length))[0]
            return 1.0 * (labels == np.arange(labels.max() + 1)[:, None])

        each, periods = groups(tie["netting"] or "30min"), groups(tie["billing_period"])
        bought, sold = p.variables(len(each)), p.variables(len(each))
        p.either(bought, sold)
        p.within(HOURS * each @ (imported - exported) - bought + sold, 0, 0)
        p.cost += (each @ buy / each.sum(axis=1)) @ bought - (each @ sell / each.sum(axis=1)) @ sold
        if self.maybe():
            tie |= {"tiers": [(6 * kWh, 0.1 / kWh), (12 * kWh, 0.15 / kWh)], "billed": 2 * kWh}
            for k, period in enumerate(periods):
                for level, surcharge in ((6, 0.1), (12, 0.15)):
                    (beyond,) = p.variables(1)
                    p.within(beyond - (each @ period > 0) @ bought, 2 * (k == 0) - level)
                    p.cost += surcharge * beyond
        if self.maybe():
            window, length = (
                1.0 * (np.arange(STEPS) >= 4 * self.random.integers(3)),
                self.random.choice(["30min", "1h"]),
            )
            tie |= {
                "demand_charge": 0.3 / kW,
                "peak_paid": 2 * kW,
                "demand_interval": length,
                "demand_window": self.series(window),
            }
            for k, period in enumerate(periods):
                (rise,), own = p.variables(1), groups(length) * period
                p.within((own * window / groups(length).sum(axis=1)[:, None]) @ imported - rise, high=2 * (k == 0))
                p.cost += 0.3 * rise
        return tie
