"""A task on AC begins on DC, where a solve is a hundred times as quick."""

from dataclasses import replace
from functools import cache

from pomodel import RobustOPF
from pomodel.opf import sealed
from training.methods.task import Task

PLANNED_ON_DC, LEARNED_ON_DC = DC_METHODS = ("planned-on-dc", "learned-on-dc")
"""Both use the sets that `prescribed` learns on DC. The first also makes its plans on DC."""


def begins_on_dc(task: Task) -> bool:
    """A user's own OPF has no twin on DC."""
    return task.opf.system.ac and task.may_deploy


def on_dc(task: Task) -> Task:
    """The same task without AC. It is never saved, so a resumed run does it again."""
    if "on DC" not in task.shared:
        system, weight = replace(task.opf.system, ac=False), task.opf.regularization

        @cache
        def opfs(set_type: type) -> RobustOPF:
            recourse = task.opf.recourse
            return sealed(
                RobustOPF(system, set_type=set_type, regularization=weight, recourse=recourse)
            )

        twin = replace(task, opf=opfs(task.opf.set_type), opfs=opfs, resume=None, shared={})
        task.shared["on DC"] = replace(twin, after_epoch=lambda run: None)
    return replace(task.shared["on DC"], announce=lambda step: task.announce(f"{step} on DC"))
