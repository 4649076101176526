"""Seeded random PyPSA networks, which draw from every attribute that is read.

Each attribute that may vary is drawn as a value or as a series. A dear peaker and a sink at each
bus keep most networks feasible. What is refused is drawn too, but seldom.
"""

import numpy as np
import pandas as pd
import pypsa

from pomodel.io.pypsa_net.installed import release

SELDOM = 0.01


class Draw:
    """The elements of one network. `used` has (kind, attribute, is a series) for all they have."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.elements = []
        self.used = set()
        # HiGHS takes no integers beside a quadratic cost.
        self.is_quadratic = self.chance(0.2)
        self.has_units = not self.is_quadratic and self.chance(0.8)
        self.is_planning = self.chance(0.25)
        self.has_periods = self.chance(0.15)
        self.buses = [f"bus{k}" for k in range(self.rng.integers(2, 5))]
        add_snapshots(self)
        for add in (add_buses, add_branches, add_generators, add_links, add_storage, add_limits):
            add(self)
        self.period_weights = {"objective": self.real(1, 5), "years": self.pick(1.0, 2.0)}

    def network(self):
        n = pypsa.Network()
        n.set_snapshots(self.snapshots)
        n.snapshot_weightings = self.weights.set_axis(n.snapshots)
        for kind, name, attributes in self.elements:
            series = {k: v for k, v in attributes.items() if isinstance(v, pd.Series)}
            n.add(kind, name, **{k: v for k, v in attributes.items() if k not in series})
            dynamic = n.components[kind].dynamic
            for column, values in series.items():  # PyPSA 1.2 takes series of start costs only so.
                table = dynamic.get(column, pd.DataFrame(index=n.snapshots))
                dynamic[column] = table.assign(**{name: values}).rename_axis(columns="name")
        if self.has_periods:
            n.set_investment_periods([2030])
            for column, weight in self.period_weights.items():
                n.investment_period_weightings[column] = weight
        return n

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def real(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def whole(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def varying(self, low, high, filled=1.0):
        """A value or a series, of which only the share `filled` has numbers."""
        if self.chance(0.5 * filled**2):
            return self.real(low, high)
        values = self.rng.uniform(low, high, len(self.snapshots)).round(3)
        is_filled = self.rng.random(len(values)) < filled
        return pd.Series(np.where(is_filled, values, np.nan), self.snapshots)

    def set_point(self, low, high):
        return self.real(low, high) if self.chance(0.3) else self.varying(low, high, filled=0.3)

    def some(self, probability, **attributes):
        return {name: value for name, value in attributes.items() if self.chance(probability)}

    def add(self, kind, name, *groups, **attributes):
        for group in groups:
            attributes |= group
        self.elements.append((kind, name, attributes))
        self.used |= {(kind, k, isinstance(v, pd.Series)) for k, v in attributes.items()}

    def asset(self, size, value):
        """The attributes of an element's size, its extension and its lifetime."""
        attributes = {size: value} | self.some(0.04, active=False)
        attributes |= self.some(0.1, build_year=self.pick(2020, 2035), lifetime=self.pick(5, 40))
        if self.is_planning and len(attributes) == 1 and self.chance(0.3):
            attributes |= {f"{size}_extendable": True, "capital_cost": self.real(1, 30)}
            attributes |= {f"{size}_min": 0.8 * value, f"{size}_max": 1.5 * value}
            attributes |= self.some(0.3, **{f"{size}_set": 1.1 * value})
        return attributes

    def ends(self):
        first, second = self.rng.choice(self.buses, 2, replace=False)
        return {"bus0": str(first), "bus1": str(second)}


def add_snapshots(draw):
    count = 1 if draw.chance(0.05) else draw.whole(3, 7)
    step = draw.pick("h", "15min", "3h")
    times = pd.date_range("2030-06-01", periods=count, freq=step)
    draw.snapshots = times if draw.chance(0.9) else pd.RangeIndex(count)
    weights = pd.DataFrame(1.0, draw.snapshots, ["objective", "stores", "generators"])
    if draw.chance(0.5):
        weights.loc[:, :] = {"h": 1.0, "15min": 0.25, "3h": 3.0}[step]
    elif draw.chance(0.7):
        weights.loc[:, :] = draw.rng.choice([0.5, 1.0, 2.0], weights.shape)
    if count > 1 and draw.chance(0.1):
        weights.loc[weights.index[draw.whole(0, count - 1)], "objective"] = 0.0
    draw.weights = weights


def add_buses(draw):
    carrier = "DC" if draw.chance(0.05) else "AC"
    for bus in draw.buses:
        draw.add("Bus", bus, v_nom=draw.pick(110, 220), carrier=carrier)
        draw.add("Load", f"town_{bus}", bus=bus, p_set=draw.varying(20, 110))
        draw.add(
            "Generator", f"peak_{bus}", bus=bus, p_nom=900, marginal_cost=draw.varying(90, 120)
        )
        sink = {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": draw.real(0.5, 3)}
        draw.add("Generator", f"sink_{bus}", sink, bus=bus, p_nom=900)
    odd = draw.some(0.3, sign=draw.pick(1, -0.5), active=False)
    draw.add("Load", "mill", odd, bus=draw.pick(*draw.buses), p_set=draw.varying(0, 20))


def add_branches(draw):
    def common():
        attributes = draw.ends() | draw.asset("s_nom", draw.real(15, 60))
        attributes |= draw.some(0.4, s_max_pu=draw.varying(0.5, 1))
        attributes |= draw.some(0.15, v_ang_max=draw.real(20, 60), v_ang_min=-draw.real(60, 90))
        is_modelled = release() >= (1, 4)
        attributes |= draw.some(0.15 if is_modelled else SELDOM, v_ang_max=draw.real(0.3, 2))
        return attributes | draw.some(SELDOM / 2, v_ang_min=-0.2)

    per_km = {"r_per_length": 0.06, "x_per_length": draw.real(0.2, 0.4), "c_per_length": 9}
    draw.add("LineType", "wire", per_km, f_nom=draw.pick(50, 60))
    for k in range(len(draw.buses) + draw.whole(-1, 1)):
        own = {"x": draw.real(5, 20), "r": draw.real(1, 4)} | draw.some(0.2, g=1e-5, b=1e-4)
        standard = {"type": "wire", "length": draw.real(20, 80), "num_parallel": draw.whole(1, 2)}
        carrier = draw.some(0.1, carrier="AC")
        draw.add("Line", f"line{k}", common(), standard if draw.chance(0.3) else own, carrier)
    if draw.chance(0.5):
        return
    shift = draw.some(0.5 if release() >= (1, 3) else 4 * SELDOM, phase_shift=draw.real(-1, 1))
    if draw.chance(0.3):
        plate = {"s_nom": 60, "vsc": draw.real(8, 14), "vscr": 0.3, "pfe": 30, "i0": 0.1}
        taps = {"tap_side": draw.whole(0, 1), "tap_neutral": 1, "tap_step": 1.5}
        draw.add("TransformerType", "plate", plate, taps, shift)
        own = {"type": "plate", "tap_position": draw.whole(-3, 3), "num_parallel": draw.whole(1, 2)}
        fixed = {k: v for k, v in common().items() if not k.startswith(("s_nom_", "capital"))}
        draw.add("Transformer", "trafo", fixed, own, s_nom=60)
        return
    own = {"x": draw.real(0.03, 0.12), "r": 0.005, "model": draw.pick("t", "pi")}
    own |= draw.some(0.4, g=0.001, b=0.02, tap_ratio=draw.real(0.9, 1.1), tap_side=1)
    if release() >= (1, 3) and draw.chance(0.2):
        steady = pd.Series(draw.real(-1, 1), draw.snapshots)
        shift = {"phase_shift": steady if draw.chance(0.8) else draw.varying(-1, 1)}
    draw.add("Transformer", "trafo", common(), own, shift)


def ramps(draw, size):
    limits = {
        f"ramp_limit_{way}": draw.varying(0.15, 0.6, draw.pick(1, 0.7)) for way in ("up", "down")
    }
    limits |= {f"ramp_limit_{way}": draw.real(0.5, 1) for way in ("start_up", "shut_down")}
    return draw.some(draw.pick(0, 0.6), **limits, p_init=draw.real(0.4, 0.6) * size)


def quadratic(draw):
    if not draw.is_quadratic:
        return {}
    steady = pd.Series(draw.real(0.01, 0.2), draw.snapshots)
    cost = draw.varying(0.01, 0.2) if draw.chance(3 * SELDOM) else draw.pick(steady, steady.iloc[0])
    return draw.some(0.6, marginal_cost_quadratic=cost)


def add_generators(draw):
    draw.add("Carrier", "coal", co2_emissions=draw.real(0.3, 0.4))
    draw.add("Carrier", "gas", co2_emissions=draw.real(0.1, 0.2))
    for k in range(draw.whole(2, 4)):
        size = draw.real(50, 130)
        own = {"bus": draw.pick(*draw.buses), "marginal_cost": draw.varying(-5, 60)}
        own |= draw.asset("p_nom", size) | ramps(draw, size) | quadratic(draw)
        own |= draw.some(0.5, p_min_pu=draw.varying(0.05, 0.35), p_max_pu=draw.varying(0.6, 1.1))
        own |= draw.some(0.7, carrier=draw.pick("coal", "gas"), efficiency=draw.varying(0.3, 0.6))
        own |= draw.some(0.08, p_set=draw.set_point(0.42 * size, 0.47 * size))
        own |= draw.some(0.1, sign=draw.pick(0.5, 2))
        own |= draw.some(0.08, p_min_pu=draw.varying(-0.5, -0.1))
        energy = size * draw.weights.generators.sum()
        own |= draw.some(0.06, e_sum_min=0.3 * energy, e_sum_max=0.55 * energy)
        if draw.has_units and draw.chance(0.7):
            own |= commitment(draw, size)
        else:
            own |= draw.some(0.15, up_time_before=0, down_time_before=2, start_up_cost=50)
            own |= draw.some(0.1, sign=-1)
        if release() >= (1, 3) and not draw.is_quadratic and "p_nom_extendable" not in own:
            prices = np.cumsum([0, *draw.rng.uniform(5, 25, 3).round(2)])
            curve = dict(zip([0.0, 0.3, 0.6, 1.0], prices.tolist(), strict=True))
            own |= draw.some(0.1, marginal_cost=curve)
        draw.add("Generator", f"plant{k}", own)


def commitment(draw, size):
    own = {"committable": True}
    own |= draw.some(0.6, start_up_cost=draw.varying(0, 2000), shut_down_cost=draw.varying(0, 500))
    own |= draw.some(0.7, stand_by_cost=draw.varying(100, 4000))
    own |= draw.some(0.5, min_up_time=draw.whole(1, 4), min_down_time=draw.whole(1, 4))
    was_on = {"up_time_before": draw.whole(1, 3)}
    was_off = {"up_time_before": 0, "down_time_before": draw.whole(0, 3)}
    was_both = {"down_time_before": draw.whole(1, 4)}
    own |= was_both if draw.chance(0.15) else draw.pick(was_on, was_off, {})
    own |= draw.some(0.05, p_set=draw.set_point(0, 0))
    own |= draw.some(0.03, p_nom_mod=size)
    return own | draw.some(SELDOM, p_nom_mod=size / 2)


def add_links(draw):
    for k in range(draw.whole(0, 2)):
        size = draw.real(15, 50)
        own = draw.ends() | draw.asset("p_nom", size) | ramps(draw, size) | quadratic(draw)
        own |= draw.some(0.5, p_min_pu=draw.varying(-1, 0), p_max_pu=draw.varying(0.6, 1))
        own |= draw.some(0.5, efficiency=draw.varying(0.8, 1), marginal_cost=draw.varying(0, 4))
        own |= draw.some(0.1, p_set=draw.set_point(0.4 * size, 0.45 * size))
        own |= draw.some(0.15 if release() >= (1, 4) else 3 * SELDOM, up_time_before=0)
        draw.add("Link", f"link{k}", own)


def add_storage(draw):
    def common():
        own = {"bus": draw.pick(*draw.buses)} | draw.some(0.15, sign=draw.pick(0.5, 2))
        own |= draw.some(0.4, standing_loss=draw.varying(0, 0.05), marginal_cost=draw.varying(0, 5))
        own |= draw.some(0.3, marginal_cost_storage=draw.varying(0, 0.3))
        own |= draw.some(0.1, p_set=draw.set_point(-2, 1), carrier="gas")
        if draw.is_quadratic:
            own |= draw.some(8 * SELDOM, marginal_cost_quadratic=draw.varying(0.01, 0.1))
        return own

    for k in range(draw.whole(0, 2)):
        own = common() | draw.asset("p_nom", draw.real(20, 40)) | {"max_hours": draw.real(2, 5)}
        own |= draw.some(0.3, p_min_pu=draw.varying(-1, -0.4), p_max_pu=draw.varying(0.4, 1))
        for way in ("store", "dispatch"):
            own |= draw.some(0.5, **{f"efficiency_{way}": draw.varying(0.8, 1)})
        own |= draw.some(0.3, inflow=draw.varying(0, 15), spill_cost=draw.varying(0, 2))
        own |= draw.some(0.8, state_of_charge_initial=draw.real(15, 30))
        own |= draw.some(0.3, cyclic_state_of_charge=True, cyclic_state_of_charge_per_period=True)
        own |= draw.some(0.3, state_of_charge_initial_per_period=True)
        if "p_set" not in own and draw.chance(0.2):
            sent = draw.set_point(0, 1)
            one_way = [{"p_dispatch_set": sent, "p_store_set": 0 * sent}]
            one_way += [
                {"p_dispatch_set": 0 * sent, "p_store_set": sent},
                {"p_store_set": 0 * sent},
            ]
            own |= {"p_dispatch_set": sent} if draw.chance(0.1) else draw.pick(*one_way)
        elif "p_set" not in own:
            own |= draw.some(0.2, state_of_charge_set=draw.set_point(18, 20))
        own |= draw.some(SELDOM / 2, p_set=-60, state_of_charge_initial=400)
        # The first shares its name with a generator.
        draw.add("StorageUnit", "battery" if k else "plant0", own)
    if draw.chance(0.5):
        own = common() | draw.asset("e_nom", draw.real(50, 90))
        own |= draw.some(0.4, e_min_pu=draw.varying(-0.1, 0.2), e_max_pu=draw.varying(0.7, 1))
        own |= draw.some(0.8, e_initial=draw.real(20, 35))
        own |= draw.some(0.3, e_cyclic=True, e_cyclic_per_period=True, e_initial_per_period=True)
        if "p_set" not in own:
            own |= draw.some(0.2, e_set=draw.set_point(20, 26))
        draw.add("Store", "tank", own)


def add_limits(draw):
    hours = draw.weights.generators.sum()
    period = draw.some(0.5, investment_period=draw.pick(2030, 2040)) if draw.has_periods else {}
    if draw.chance(0.35):
        emissions = {"type": "primary_energy", "carrier_attribute": "co2_emissions"}
        sense = draw.pick("<=", "<=", "<=", "<=", "==")
        bound = {"sense": sense, "constant": draw.real(25, 60 if sense == "<=" else 30) * hours}
        draw.add("GlobalConstraint", "co2", emissions, bound, period)
    if draw.chance(0.2):
        energy = {"type": "operational_limit", "carrier_attribute": draw.pick("coal", "gas")}
        sense = draw.pick("<=", ">=")
        bound = {"sense": sense, "constant": draw.real(25, 70 if sense == "<=" else 30) * hours}
        draw.add("GlobalConstraint", "fuel", energy, bound, period)
