"""The one solve: a compiled program at a batch of θ. Each stage gets what the last one left.

1. Members that differ only in their bounds pivot together, if only their values are needed.
2. A member with the point of a similar one takes a few active-set steps from there.
3. The solver gets the others, without the variables that are fixed, and its answers are polished.
4. Any member that is left is solved alone, with fallbacks and refinement.

Every stage ends in the KKT check, so the stages differ only in their speed.
"""

from collections.abc import Sequence

import numpy as np

from sensitivity.clock import time_limit
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError, SolverError, UnboundedError
from sensitivity.qp import QP, Points
from sensitivity.solve import newton
from sensitivity.solve.check import passes_at_typical_sizes
from sensitivity.solve.fixing import VariableFixing, priced
from sensitivity.solve.optima import Need, Optima, ScaledBatch, naming
from sensitivity.solve.polish import MAX_STEPS, guess_sides, polish_batch
from sensitivity.solve.presolve import presolve, with_fixed
from sensitivity.solve.rough import rough_answers
from sensitivity.solve.scaling import Scaling
from sensitivity.solve.shared_matrix import solve_with_shared_matrix
from sensitivity.solve.single import solve_single
from sensitivity.solve.solvers import Solver
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array, Index, Mask

WARM_STEPS = 4
"""If a known active set needs more changes than this, a solver is faster."""

FIXED_STEPS = 60
"""If the polish needs more steps than this, it is faster to solve with fewer variables fixed."""


def solve_batch(
    program: Program,
    thetas: Array,
    solver: Solver,
    starts: Sequence[WarmStart] | None = None,
    need: Need = Need.GRADIENT,
    fixing: VariableFixing | None = None,
    scaling: Scaling | None = None,
) -> Optima:
    """Solve for each row of `thetas`. A member without a solution does not stop the others.

    Each member has the blocks of its warm start, and by default all that the program has. The
    `scaling` of an earlier result spares the estimate of the variables' sizes.
    """
    starts = starts or [WarmStart(program.blocks)] * len(thetas)
    optima = Optima.empty(program, thetas, [start.blocks for start in starts])
    if program.local_solver is not None:
        program.local_solver.solve_each(optima, solver, starts, need)
        return optima
    left = np.arange(len(thetas))
    with time_limit(solver.time_limit, len(thetas)):
        if need is not Need.ANALYSIS:
            with np.errstate(all="ignore"):  # Whatever a singular system gives fails the check.
                left = _Stages(optima, solver, starts, scaling).run(need, fixing)
        solve_alone(optima, left, solver)
    return optima


def solve_alone(optima: Optima, members: Index, solver: Solver) -> None:
    """Solve some members one at a time, and enter their solutions or their errors in `optima`."""
    program = optima.program
    for member in members.tolist():
        is_absent = program.absent([optima.blocks[member]])
        if is_absent is not None:
            is_absent = is_absent[0]
        with naming(member, len(optima)):
            try:
                optimum = solve_single(program, optima.thetas[member], solver, is_absent)
            except (InfeasibleError, SolverError, UnboundedError) as error:
                optima.errors[member] = error.with_traceback(None)
                optima.points.put(member, Points.zeros(1, program.m, program.n).take(0))
            else:
                optima.put_single(member, optimum)


def solve_roughly(program: Program, theta: Array, solver: Solver, start: WarmStart) -> Optima:
    """Make one quick, unchecked attempt at one member. If it fails, the result has no method."""
    optima = Optima.empty(program, theta[None], [start.blocks])
    with time_limit(solver.time_limit):
        _Stages(optima, solver, [start]).run_roughly()
    return optima


class _Stages:
    """The stages that take many members at once. They work on scaled points, in `optima`."""

    def __init__(
        self,
        optima: Optima,
        solver: Solver,
        starts: Sequence[WarmStart],
        scaling: Scaling | None = None,
    ) -> None:
        program = optima.program
        for member in program.doubtful_members(optima.atoms).tolist():
            with naming(member, len(optima)):
                program.at(optima.atoms[member])  # It refuses data that are not finite or convex.
        optima.scaled = ScaledBatch(program, optima.atoms, optima.blocks, scaling)
        self._optima = optima
        self._program = program
        self._solver = solver
        self._starts = starts
        self._qp = optima.scaled.qp
        self._unit = optima.scaled.scaling
        self._points = optima.points
        self._has_typical_sizes = program.magnitudes is not None

    def run(self, need: Need, fixing: VariableFixing | None) -> Index:
        """Solve as many members as these stages can, and return the others."""
        is_doubtful = self._has_wide_costs()
        left = np.flatnonzero(~is_doubtful)
        if need is Need.VALUE:
            left = self._by_pivoting(left)
        left = self._from_warm_starts(left)
        if fixing is not None:
            left = self._with_fixing(left, fixing)
        left = self._by_solver(left)
        self._unscale()
        return np.union1d(left, np.flatnonzero(is_doubtful))

    def run_roughly(self) -> None:
        members = np.arange(len(self._optima))
        answers = rough_answers(self._qp, self._absent(members), self._solver, self._bases(members))
        self._points.put(members, answers.points)
        self._record(members, answers.methods, answers.bases)
        self._unscale()

    def _has_wide_costs(self) -> Mask:
        """Return the members whose smallest costs the quick check could not see."""
        qp = self._qp
        if self._has_typical_sizes:
            return np.zeros(len(qp.q), dtype=bool)
        is_wide = newton.has_wide_costs(qp)
        may_be_flat = self._optima.scaled.condensed is None and (qp.P.row != qp.P.col).any()
        if may_be_flat and self._program.written is not None:
            curvatures = self._program.written.curvatures(self._unit.variable, self._optima.atoms)
            is_wide |= newton.spans_more_than(newton.WIDEST_CURVATURES, curvatures)
        return is_wide

    def _by_pivoting(self, members: Index) -> Index:
        if len(members) < 2:
            return members
        qp = self._qp.take(members)
        found = solve_with_shared_matrix(qp)
        if found is None:
            return members
        x, y = found
        self._points.put(members, Points(x, y, np.sign(y).astype(np.int8)))
        self._optima.methods[:] = ["dual simplex"] * len(self._optima)
        return members[~passes_at_typical_sizes(qp, x, y)]

    def _from_warm_starts(self, members: Index) -> Index:
        condensed = None if self._has_typical_sizes else self._optima.scaled.condensed
        if condensed is not None:
            self._points.side[:] = condensed.likely_sides(self._qp)
            self._optima.methods[:] = ["splitting"] * len(self._optima)
            return newton.newton_steps(self._qp, condensed, self._points, members, WARM_STEPS)
        has_point = np.array([self._load_point(member) for member in members.tolist()], dtype=bool)
        warm = members[has_point]
        if not len(warm):
            return members
        is_rough = all(self._starts[member].side is None for member in warm)
        if is_rough:
            x, y, _ = self._points.take(warm)
            self._points.side[warm] = guess_sides(self._qp.take(warm), x, y)
        failed = self._improve(warm, MAX_STEPS if is_rough else WARM_STEPS)
        return np.union1d(members[~has_point], failed)

    def _load_point(self, member: int) -> bool:
        """Put a member at the point of its warm start. One of another size counts as none."""
        start = self._starts[member]
        if start.x is None or start.y is None or start.layout != start.blocks:
            return False
        positions, columns = self._program.positions(start.layout)
        if (len(start.x), len(start.y)) != (len(columns), len(positions)):
            return False
        self._points.x[member, columns] = start.x / self._unit.variable[columns]
        self._points.y[member, positions] = start.y / self._unit.multiplier[positions]
        if start.side is not None:
            self._points.side[member, positions] = start.side
        self._optima.methods[member] = start.method
        basis = self._basis(member)
        if basis is not None:
            self._optima.bases[member] = basis
        return True

    def _by_solver(self, members: Index) -> Index:
        if not len(members):
            return members
        qp = self._qp.take(members)
        answers = rough_answers(qp, self._absent(members), self._solver, self._bases(members))
        self._points.put(members, answers.points)
        self._record(members, answers.methods, answers.bases)
        failed = self._improve(members[answers.members], MAX_STEPS)
        return np.union1d(np.delete(members, answers.members), failed)

    def _improve(self, members: Index, max_steps: int) -> Index:
        """Take active-set steps from the members' points. Return those that fail the check."""
        if not len(members):
            return members
        if not self._has_typical_sizes:
            return newton.newton_steps(self._qp, None, self._points, members, WARM_STEPS)
        points, passes = polish_batch(self._qp.take(members), self._points.take(members), max_steps)
        self._points.put(members, points)
        return members[~passes]

    def _with_fixing(self, members: Index, fixing: VariableFixing) -> Index:
        """Solve with the variables that are fixed now, and then with ever fewer of them."""
        given_up = [members[:0]]
        while len(members):
            failed = self._solve_fixed(members, fixing.take(members))
            has_more = fixing.take(failed).loosen()
            given_up.append(failed[~has_more])
            members = failed[has_more]
        return np.sort(np.concatenate(given_up))

    def _solve_fixed(self, members: Index, fixing: VariableFixing) -> Index:
        whole = self._qp.take(members)
        is_fixed, values = self._fixed_variables(whole, members, fixing)
        fixed = with_fixed(whole, is_fixed, values)
        presolved = presolve(fixed, is_fixed)
        bases = [
            basis if basis is None else basis[presolved.kept] for basis in self._bases(members)
        ]
        answers = rough_answers(presolved.qp, is_fixed[:, presolved.cols], self._solver, bases)
        answered = answers.members
        if not len(answered):
            return members
        polished, passes = polish_batch(
            presolved.qp.take(answered), answers.points.take(answered), FIXED_STEPS
        )
        answers.points.put(answered, polished)
        restored = presolved.restored(answers.points)
        points, savings = priced(whole, fixed, is_fixed, restored, fixing.prices_by_lp)

        is_solved = np.zeros(len(members), dtype=bool)
        is_solved[answered] = passes
        has_savings = is_solved & savings.any(axis=1)
        is_solved &= has_savings | passes_at_typical_sizes(whole, points.x, points.y)
        self._points.put(members, points)
        self._optima.savings.update(
            zip(members[has_savings].tolist(), savings[has_savings], strict=True)
        )
        bases_found = {k: presolved.restored_basis(basis) for k, basis in answers.bases.items()}
        self._record(members, answers.methods, bases_found)
        return members[~is_solved]

    def _fixed_variables(
        self, whole: QP, members: Index, fixing: VariableFixing
    ) -> tuple[Mask, Array]:
        """Return which variables each member leaves out, and their scaled values."""
        fixed = fixing.fixed()
        first = slice(fixed.values.shape[1])
        has_value = ~np.isnan(fixed.values)
        is_fixed = self._absent(members)
        is_fixed[:, first] = fixed.at_lower_bound | has_value
        values = whole.lower[:, whole.m :].copy()
        np.copyto(values[:, first], fixed.values / self._unit.variable[first], where=has_value)
        return is_fixed, values

    def _absent(self, members: Index) -> Mask:
        """Return the variables of the blocks that each member lacks."""
        is_absent = self._optima.scaled.is_absent
        if is_absent is None:
            return np.zeros((len(members), self._qp.n), dtype=bool)
        return is_absent[members, self._qp.m :]

    def _bases(self, members: Index) -> list[Mask | None]:
        return [self._basis(member) for member in members.tolist()]

    def _basis(self, member: int) -> Mask | None:
        """Return the basis of a member's warm start. The rows of further blocks are basic."""
        start = self._starts[member]
        if start.basis is None:
            return None
        return self._program.basis_from(start.layout, start.basis)

    def _record(self, members: Index, methods: dict[int, str], bases: dict[int, Mask]) -> None:
        """Note what a solver has reported, by position among the `members`."""
        for k, name in methods.items():
            self._optima.methods[members[k]] = name
        for k, basis in bases.items():
            self._optima.bases[int(members[k])] = basis

    def _unscale(self) -> None:
        self._optima.x *= self._unit.variable
        self._optima.y *= self._unit.multiplier
