"""A nonlinear model in a layer. Each member is solved from the same start, and checked in full."""

import warnings
from dataclasses import dataclass

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.clock import time_limit
from sensitivity.errors import KinkWarning
from sensitivity.nonlinear.solving import LocalSolver
from sensitivity.solve.batches import naming, place
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class LocalOptima:
    """As `Optima`. Only the parameters in `columns` are looked at for kinks."""

    members: list[Analysis]
    columns: list[int]
    is_linear = False

    @property
    def x(self) -> Array:
        return np.array([member.optimum.x for member in self.members])

    @property
    def y(self) -> Array:
        return np.array([member.optimum.y for member in self.members])

    @property
    def atoms(self) -> Array:
        return np.array([member.optimum.atoms for member in self.members])

    def adjoint(
        self, on_x: Array, on_y: Array, on_atoms: Array, on_cost: Array
    ) -> tuple[Array, Mask]:
        gradients, is_unique = [], []
        for k, member in enumerate(self.members):
            optimum, (moves, shifts) = member.optimum, member.structure.loose
            is_unique.append(not (on_x[k, moves].any() or on_y[k, shifts].any()))
            slope = on_x[k] + on_cost[k] * (optimum.qp.P @ optimum.x + optimum.qp.q)
            with time_limit(member.solver.time_limit):
                gradient = member.adjoint(slope, on_y[k], self.columns)
                kinked = member.kinked(self.columns)
                for message in member.kink_messages(self.columns, kinked, "right"):
                    warnings.warn(place(k, len(on_x)) + message, KinkWarning, stacklevel=3)
            gradients.append(gradient + optimum.program.parameters.pull(optimum.theta, on_atoms[k]))
        return np.array(gradients), np.array(is_unique)


@dataclass(frozen=True)
class LocalBatches:
    """As `Batches`, but with no memory, which could lead a member to another local optimum."""

    local: LocalSolver
    columns: Index

    def solve(self, thetas: Array, keys: Array, solver: Solver) -> LocalOptima:
        members = []
        for k, theta in enumerate(thetas):
            with naming(k, len(thetas)):
                member = self.local.analysis(theta, solver)
            member.report(place(k, len(thetas)))
            members.append(member)
        return LocalOptima(members, self.columns.tolist())
