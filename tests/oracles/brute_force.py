"""N-1 by brute force: a network in bus angles for each outage. It shares no code with pomodel."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel import Network, Prices, Resource, System


def meshed(contingencies="all", rating=0.5, **prices):
    """Five buses with a phase shifter, twin lines, a spur, a lossy link and an angle limit."""
    lines = pd.DataFrame(
        [
            ("a", "b", 0.05, 150, 170, 0),
            ("a", "b", 0.05, 150, 170, 0),
            ("b", "c", 0.08, 120, np.nan, 0),
            ("c", "d", 0.06, 100, 130, 1.5),
            ("d", "a", 0.10, 140, 150, 0),
            ("b", "d", 0.12, np.inf, 90, 0),
            ("c", "e", 0.04, 150, np.inf, 0),
            ("a", "c", 0.20, 70, 80, 0),
        ],
        [f"L{k}" for k in range(1, 9)],
        ["from_bus", "to_bus", "reactance", "limit_mw", "emergency_limit_mw", "shift_deg"],
    )
    lines["emergency_limit_mw"] *= rating
    lines["max_angle_deg"] = np.where(lines.index == "L5", 30, np.inf)
    lines["min_angle_deg"] = np.where(lines.index == "L5", -4.5, -np.inf)
    generators = {"bus": list("abde"), "pmax_mw": [500, 100, 200, 150]}
    generators["energy_price"] = [10, 24, 45, 31]
    link = {"from_bus": "a", "to_bus": "e", "pmin_mw": -20, "pmax_mw": 30, "loss_mw": 1}
    network = Network(
        pd.DataFrame({"demand_mw": [0, 110, 190, 150, 30]}, list("abcde")),
        lines,
        pd.DataFrame(generators, ["G1", "G2", "G3", "G4"]),
        links=pd.DataFrame(link | {"loss_share": 0.03, "energy_price": 2}, ["DC1"]),
    )
    farms = [Resource("W1", "a", 150), Resource("W2", "c", 120)]
    return System(network, farms, Prices(reserve_factor=0.4, **prices), contingencies)


class BruteForce:
    """A first stage. `robust`, `affine` or `redispatch` adds the rest, and gives the optimum."""

    def __init__(self, system, context, outages):
        self.system = system
        self.context = context
        self.outages = outages
        self.units = system.network.generators
        self.links = system.network.links
        self.m = pyo.ConcreteModel()
        self.m.x = pyo.VarList()
        self.m.rows = pyo.ConstraintList()
        self.p = {g: self.var() for g in self.units.index}
        self.up = {g: self.var() for g in self.units.index}
        self.down = {g: self.var() for g in self.units.index}
        for g, unit in self.units.iterrows():
            self.m.rows.add(self.p[g] + self.up[g] <= unit.pmax_mw)
            self.m.rows.add(self.p[g] - self.down[g] >= unit.pmin_mw)
        self.curtailed = np.array([self.var(0, u) for u in context.forecast_mw])
        self.sent = self.link_flows()
        offers = system.reserve_prices
        self.reserve_cost = sum(offers[g] * (self.up[g] + self.down[g]) for g in self.p)
        planned = self.injections(self.p, context.forecast_mw - self.curtailed, self.sent)
        for excess in self.excesses(planned, None).values():
            self.m.rows.add(excess <= 0)

    def var(self, low=0, high=None):
        x = self.m.x.add()
        x.bounds = low, high
        return x

    def positive_part(self, *expressions):
        """A variable that is at least 0 and each of these."""
        x = self.var()
        for expression in expressions:
            self.m.rows.add(x >= expression)
        return x

    def link_flows(self):
        return {k: self.var(link.pmin_mw, link.pmax_mw) for k, link in self.links.iterrows()}

    def energy_cost(self, output, spilled, sent):
        cost = sum(self.units.energy_price[g] * output[g] for g in output)
        cost += sum(self.links.energy_price[k] * sent[k] for k in sent)
        return cost + self.system.prices.curtailment * sum(spilled)

    def injections(self, output, wind, sent):
        net = dict(zip(self.system.network.buses.index, -self.context.demand_mw, strict=True))
        places = [*self.units.bus, *(resource.bus for resource in self.system.resources)]
        for bus, power in zip(places, [*output.values(), *wind], strict=True):
            net[bus] = net[bus] + power
        for k, link in self.links.iterrows():
            net[link.from_bus] = net[link.from_bus] - sent[k]
            net[link.to_bus] = net[link.to_bus] + sent[k] * (1 - link.loss_share) - link.loss_mw
        return net

    def excesses(self, net, outage):
        """By how many MW each limit of the network without this line is exceeded."""
        net = dict(net)
        angle = {bus: self.var(-10, 10) for bus in net}
        excesses = {}
        for line in self.system.network.lines.drop(index=outage or []).itertuples():
            difference = angle[line.from_bus] - angle[line.to_bus]
            flow = 100 / line.reactance * (difference - np.radians(line.shift_deg))
            net[line.from_bus] = net[line.from_bus] - flow
            net[line.to_bus] = net[line.to_bus] + flow
            for sign, limit in zip((1, -1), flow_limits(line, outage), strict=True):
                if np.isfinite(limit):
                    excesses[line.Index, outage, sign] = sign * flow - limit
        for balance in net.values():
            self.m.rows.add(balance == 0)
        return excesses

    def all_excesses(self, net):
        """The excesses of the intact network, and of that after each outage."""
        excesses = {}
        for outage in (None, *self.outages):
            excesses |= self.excesses(net, outage)
        return excesses

    def affine_excesses(self, errors):
        """For each error, the excess of every reserve and every line in every network."""
        shares = {g: np.array([self.var() for _ in self.curtailed]) for g in self.p}
        for total in sum(shares.values()):
            self.m.rows.add(total == 1)
        for error in errors:
            moves = {g: -sum(shares[g] * error) for g in self.p}
            output = {g: self.p[g] + moves[g] for g in self.p}
            wind = self.context.forecast_mw + error - self.curtailed
            excesses = self.all_excesses(self.injections(output, wind, self.sent))
            for g, move in moves.items():
                excesses[g, "up"] = move - self.up[g]
                excesses[g, "down"] = -move - self.down[g]
            yield excesses

    def solve(self, cost):
        self.m.cost = pyo.Objective(expr=self.reserve_cost + cost)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(self.m))
        return self.m.cost()

    def robust(self, box):
        """The optimum of the robust OPF, which is secured against each corner of the box."""
        signs = np.array([*itertools.product((-1, 1), repeat=len(box.center_mw))])
        corners = list(self.affine_excesses(box.center_mw + signs * box.half_width_mw))
        shortfall = 0
        for limit in corners[0]:
            shortfall += self.positive_part(*(corner[limit] for corner in corners))
        scheduled = self.energy_cost(self.p, self.curtailed, self.sent)
        return self.solve(scheduled + self.system.prices.shortfall * shortfall)

    def affine(self, errors):
        """The best plan's mean cost over these errors, under the affine recourse."""
        exceedance = 0
        for excesses in self.affine_excesses(errors):
            exceedance += sum(map(self.positive_part, excesses.values()))
        scheduled = self.energy_cost(self.p, self.curtailed, self.sent)
        return self.solve(scheduled + self.system.prices.exceedance * exceedance / len(errors))

    def redispatch(self, errors, plan=None):
        """The mean cost under redispatch of the best plan, or of a given table of generators."""
        if plan is not None:
            decisions = {
                "dispatch_mw": self.p,
                "reserve_up_mw": self.up,
                "reserve_down_mw": self.down,
            }
            for column, variables in decisions.items():
                for g, value in plan[column].items():
                    variables[g].bounds = value - 1e-7, value + 1e-7
        costs = [self.real_time_cost(actual) for actual in self.context.forecast_mw + errors]
        return self.solve(sum(costs) / len(costs))

    def real_time_cost(self, actual):
        output = {g: self.var(None) for g in self.p}
        for g, q in output.items():
            self.m.rows.add(q >= self.p[g] - self.down[g])
            self.m.rows.add(q <= self.p[g] + self.up[g])
        sent = self.link_flows()
        spilled = np.array([self.var(0, mw) for mw in actual])
        net = self.injections(output, actual - spilled, sent)
        may_dump = {*self.units.bus, *self.links.from_bus, *self.links.to_bus}
        emergency = 0
        for bus, demand in zip(list(net), self.context.demand_mw, strict=True):
            shed = self.var(0, demand)
            dump = self.var(0, None if bus in may_dump else 0)
            net[bus] = net[bus] + shed - dump
            emergency += shed + dump
        emergency += sum(map(self.positive_part, self.all_excesses(net).values()))
        return self.energy_cost(output, spilled, sent) + self.system.prices.exceedance * emergency


def flow_limits(line, outage):
    """A line's limits forwards and backwards, in the intact grid or after an outage."""
    if outage is not None:
        limit = line.limit_mw if np.isnan(line.emergency_limit_mw) else line.emergency_limit_mw
        return limit, limit
    per_radian = 100 / line.reactance
    forwards = per_radian * np.radians(line.max_angle_deg - line.shift_deg)
    backwards = per_radian * np.radians(line.shift_deg - line.min_angle_deg)
    return min(line.limit_mw, forwards), min(line.limit_mw, backwards)
