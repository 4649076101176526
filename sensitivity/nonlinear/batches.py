"""A nonlinear model in a layer. Each member is solved from the same start, and checked in full."""

from dataclasses import dataclass

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.member_gradient import Gradients, MemberGradient
from sensitivity.clock import time_limit
from sensitivity.compile.outputs import Outputs
from sensitivity.nonlinear.solving import LocalSolver
from sensitivity.solve.batches import naming, place
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index


@dataclass(frozen=True, eq=False)
class LocalOptima:
    """The local optimum of each member. The arrays have a row for each."""

    members: list[Analysis]

    @property
    def x(self) -> Array:
        return np.array([member.optimum.x for member in self.members])

    @property
    def y(self) -> Array:
        return np.array([member.optimum.y for member in self.members])

    @property
    def atoms(self) -> Array:
        return np.array([member.optimum.atoms for member in self.members])

    def gradients(self, outputs: Outputs, weights: Array, columns: Index) -> Gradients:
        """∇θ of Σ weight · output for each member, in these `columns` of θ."""
        count = len(self.members)
        gradients = Gradients(np.zeros((count, len(self.members[0].optimum.theta))))
        for k, member in enumerate(self.members):
            with naming(k, count), time_limit(member.solver.time_limit):
                MemberGradient(member, outputs, weights[k]).write(gradients, k, columns.tolist())
        return gradients


@dataclass(frozen=True)
class LocalBatches:
    """As `Batches`, but with no memory, which could lead a member to another local optimum."""

    local: LocalSolver

    def solve(self, thetas: Array, solver: Solver) -> LocalOptima:
        members = []
        for k, theta in enumerate(thetas):
            with naming(k, len(thetas)):
                member = self.local.analysis(theta, solver)
            member.report(place(k, len(thetas)))
            members.append(member)
        return LocalOptima(members)
