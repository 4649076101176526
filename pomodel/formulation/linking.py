"""The model that links the periods of a horizon: all intertemporal constraints, and their costs."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import declare_params
from pomodel.formulation.commitment import Commitment
from pomodel.formulation.energy_limits import EnergyLimits
from pomodel.formulation.horizon import Horizon, HorizonSolution, InitialState, Linking
from pomodel.formulation.part import Part
from pomodel.formulation.ramps import Ramps
from pomodel.formulation.storage import Storage
from pomodel.formulation.wording import BOOKKEEPING
from pomodel.network.layout import Layout
from pomodel.network.ptdf import BASE_MVA
from sensitivity.core import Array


class Outline(NamedTuple):
    """All that decides the constraints of a horizon. Horizons that share it share a model.

    `unweighted` has the periods of the weight 0, and `parts` the outline of each linking part.
    """

    length: int
    unweighted: tuple[int, ...]
    parts: tuple[Hashable, ...]


class Intertemporal(Part):
    """The linking parts together. Each period bears its share of their costs as one variable."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.commitment = Commitment(layout)
        self.storage = Storage(layout)
        self.parts: Sequence[Linking] = (
            self.commitment,
            Ramps(layout),
            self.storage,
            EnergyLimits(layout),
        )

    def declare(self, model: Any) -> None:
        model.intertemporal_cost = pyo.Var(doc="the period's costs of starts, stops and storage")
        model.intertemporal_cost.typical_size = 20 * BASE_MVA
        model.intertemporal_cost.wording = BOOKKEEPING

    def costs(self, model: Any) -> Mapping[str, Any]:
        return {"energy_cost": model.intertemporal_cost}

    def data(self, horizon: Horizon) -> tuple[dict[str, Array], Outline]:
        """Return the values of all Params of the linking model, and its outline."""
        lengths = horizon.lengths
        each = [part.data(horizon) for part in self.parts]
        values = {"hours": lengths.hours, "weight": lengths.solved_weights}
        for own in each:
            values |= own.values
        unweighted = tuple(np.flatnonzero(lengths.weights == 0).tolist())
        return values, Outline(len(horizon), unweighted, tuple(own.outline for own in each))

    def linking_model(self, outline: Outline) -> pyo.ConcreteModel:
        """Return the constraints alone, with stand-ins for the variables of the periods."""
        indices: dict[str, dict[Any, None]] = {}
        for part, own in zip(self.parts, outline.parts, strict=True):
            for name, keys in part.period_variables(own).items():
                indices.setdefault(name, {}).update(dict.fromkeys(keys))
        model = pyo.ConcreteModel("intertemporal constraints")
        model.wording = BOOKKEEPING
        model.period = pyo.Block(range(outline.length))
        for block in model.period.values():
            for name, keys_in_order in indices.items():
                block.add_component(name, pyo.Var(list(keys_in_order)))
            block.intertemporal_cost = pyo.Var()
        self.link(model, outline)
        model.objective = pyo.Objective(expr=0)
        return model

    def link(self, model: Any, outline: Outline) -> None:
        """Add the constraints to a model whose `period[t]` has the variables of each period."""
        model.periods = pyo.Set(initialize=range(outline.length))
        declare_params(model, ["hours", "weight"], model.periods)
        parts = list(zip(self.parts, outline.parts, strict=True))
        for part, own in parts:
            part.link(model, own)

        weighted = [t for t in model.periods if t not in outline.unweighted]
        lumps: dict[int, list[Any]] = {t: [] for t in model.periods}
        for t in model.periods:  # A period without a weight passes these on to the nearest other.
            bearer = weighted[np.abs(np.subtract(weighted, t)).argmin()]
            lumps[bearer] += [part.lump_cost(model, own, t) for part, own in parts]

        @model.Constraint(model.periods, doc="A start costs the same however long the period is")
        def intertemporal_cost(_: Any, t: int) -> Any:
            hourly = sum(part.hourly_cost(model, own, t) for part, own in parts)
            weight = 1 if t in outline.unweighted else model.weight[t]
            return weight * (model.period[t].intertemporal_cost - hourly) == sum(lumps[t])

    def tables(self, solution: HorizonSolution) -> dict[str, Any]:
        """Return the result tables of all parts, by name."""
        return {k: table for part in self.parts for k, table in part.tables(solution).items()}

    def final_state(self, solution: HorizonSolution) -> InitialState:
        """Return where the next horizon begins."""
        fields = {k: v for part in self.parts for k, v in part.final_state(solution).items()}
        return InitialState(**fields)
