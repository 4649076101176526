"""A task on AC begins on DC, where a solve is a hundred times as quick."""

from dataclasses import replace
from functools import cache

from pomodel import RobustOPF
from pomodel.opf import sealed
from training.methods.task import Task

PLANNED_ON_DC = "planned-on-dc"
LEARNED_ON_DC = "learned-on-dc"
DC_METHODS = (PLANNED_ON_DC, LEARNED_ON_DC)
"""Both use the sets that `prescribed` learns on DC. The first also makes its plans on DC."""


def has_dc_twin(task: Task) -> bool:
    """Return whether the task is on AC with our OPF. A user's own OPF has no twin on DC."""
    return task.opf.system.ac and task.is_our_opf


def dc_twin(task: Task) -> Task:
    """Return the same task without AC. It is never saved, so a resumed run does it again."""
    twin = task.cached("DC twin", _build_twin)
    return replace(twin, announce=lambda step: task.announce(f"{step} on DC"))


def _build_twin(task: Task) -> Task:
    system = replace(task.opf.system, ac=False)

    @cache
    def opfs(set_type: type) -> RobustOPF:
        opf = RobustOPF(
            system,
            set_type=set_type,
            regularization=task.opf.regularization,
            recourse=task.opf.recourse,
        )
        return sealed(opf)

    opf = opfs(task.opf.set_type)
    return replace(task, opf=opf, opfs=opfs, after_epoch=lambda run: None, resume=None, shared={})
