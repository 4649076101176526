"""N-1 by brute force: a network in bus angles for each outage. It shares no code with pomodel."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel import Network, Prices, Resource, System


def meshed(contingencies="all", rating=0.5, **prices):
    """It has a phase shifter, twin lines, a spur, a lossy link and a one-sided angle limit."""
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
    """A first stage, to which one of the three objectives below adds the rest."""

    def __init__(self, system, context, outages):
        self.system, self.context, self.outages = system, context, outages
        self.units, self.links = system.network.generators, system.network.links
        self.m = pyo.ConcreteModel()
        self.m.x, self.m.rows = pyo.VarList(), pyo.ConstraintList()
        self.p, self.up, self.down = ({g: self.var() for g in self.units.index} for _ in range(3))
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

    def above(self, *expressions):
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
        net, angle, found = dict(net), {bus: self.var(-10, 10) for bus in net}, {}
        for line in self.system.network.lines.drop(index=outage or []).itertuples():
            apart, per_radian = angle[line.from_bus] - angle[line.to_bus], 100 / line.reactance
            flow = per_radian * (apart - np.radians(line.shift_deg))
            net[line.from_bus] = net[line.from_bus] - flow
            net[line.to_bus] = net[line.to_bus] + flow
            highest = lowest = line.limit_mw
            if outage is None:
                highest = min(highest, per_radian * np.radians(line.max_angle_deg - line.shift_deg))
                lowest = min(lowest, per_radian * np.radians(line.shift_deg - line.min_angle_deg))
            elif not np.isnan(line.emergency_limit_mw):
                highest = lowest = line.emergency_limit_mw
            for sign, limit in ((1, highest), (-1, lowest)):
                if np.isfinite(limit):
                    found[line.Index, outage, sign] = sign * flow - limit
        for balance in net.values():
            self.m.rows.add(balance == 0)
        return found

    def all_excesses(self, net):
        return {k: v for lost in (None, *self.outages) for k, v in self.excesses(net, lost).items()}

    def affine_excesses(self, errors):
        """For each error, the excess of every reserve and every line in every network."""
        shares = {g: np.array([self.var() for _ in self.curtailed]) for g in self.p}
        for total in sum(shares.values()):
            self.m.rows.add(total == 1)
        for error in errors:
            moves = {g: -sum(shares[g] * error) for g in self.p}
            output = {g: self.p[g] + moves[g] for g in self.p}
            wind = self.context.forecast_mw + error - self.curtailed
            found = self.all_excesses(self.injections(output, wind, self.sent))
            found |= {(g, "up"): moves[g] - self.up[g] for g in moves}
            yield found | {(g, "down"): -moves[g] - self.down[g] for g in moves}

    def solve(self, cost):
        self.m.cost = pyo.Objective(expr=self.reserve_cost + cost)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(self.m))
        return self.m.cost()

    def robust(self, box):
        signs = np.array([*itertools.product((-1, 1), repeat=len(box.center_mw))])
        corners = list(self.affine_excesses(box.center_mw + signs * box.half_width_mw))
        shortfall = sum(self.above(*(corner[key] for corner in corners)) for key in corners[0])
        scheduled = self.energy_cost(self.p, self.curtailed, self.sent)
        return self.solve(scheduled + self.system.prices.shortfall * shortfall)

    def affine(self, errors):
        over = sum(self.above(x) for each in self.affine_excesses(errors) for x in each.values())
        scheduled = self.energy_cost(self.p, self.curtailed, self.sent)
        return self.solve(scheduled + self.system.prices.exceedance * over / len(errors))

    def redispatch(self, errors, plan=None):
        """The best plan's mean cost, or that of a given table of generators."""
        for g in self.p if plan is not None else ():
            for x, value in zip((self.p, self.up, self.down), plan.loc[g].iloc[1:], strict=True):
                x[g].bounds = value - 1e-7, value + 1e-7
        cost = 0
        for actual in self.context.forecast_mw + errors:
            output, sent = {g: self.var(None) for g in self.p}, self.link_flows()
            for g, q in output.items():
                self.m.rows.add(q >= self.p[g] - self.down[g])
                self.m.rows.add(q <= self.p[g] + self.up[g])
            spilled = np.array([self.var(0, mw) for mw in actual])
            net, emergency = self.injections(output, actual - spilled, sent), 0
            for bus, demand in zip(list(net), self.context.demand_mw, strict=True):
                shed, dump = self.var(0, demand), self.var(0, None if bus in "abde" else 0)
                net[bus], emergency = net[bus] + shed - dump, emergency + shed + dump
            emergency += sum(map(self.above, self.all_excesses(net).values()))
            cost += self.energy_cost(output, spilled, sent)
            cost += self.system.prices.exceedance * emergency
        return self.solve(cost / len(errors))
