"""All that depends on the cost of a solve: the sizes of batches and samples, and the workers."""

import multiprocessing
from dataclasses import dataclass

import numpy as np

from pomodel import System
from pomodel.network.system import layout_of, plans_horizons
from sensitivity import Solver
from training.loop.redispatch_loss import SCENARIOS
from training.settings import Settings

EPOCHS = 100
"""The default for each kind of set that is trained."""

BATCH_SIZE = 20
SMALL_BATCH_SIZE = 10
"""For slow solves. Under the affine recourse, it can lose a third of the saving."""

LARGE = 10_000
"""With more pairs of a provider and a resource than this, solves count as slow."""

FIXED_CONTEXTS = 200
VALIDATION_CONTEXTS = 300

# A horizon has many periods to average over.
PERIODS_IN_A_BATCH = 96
MIN_HORIZONS = 4
SCENARIOS_IN_A_HORIZON = 20

# On AC, each plan and each of its errors is a nonlinear solve.
EPOCHS_ON_AC = 40
BATCH_SIZE_ON_AC = 8
SCENARIOS_ON_AC = 12

WORTH_SECONDS = 10.0
"""Workers take a few seconds to start, so a shorter run is quicker without them."""

MAX_WORKERS = 8
MAX_WORKERS_IF_LARGE = 4
LARGE_FOR_WORKERS = 5000
"""Each worker holds a copy of the model, which takes a gigabyte at 10,000 buses."""


@dataclass(frozen=True)
class Effort:
    """How much a method solves. If the system has a horizon, a context is a whole horizon.

    Attributes:
        batch_size: The contexts in a gradient step.
        scenarios: The errors of each period that are redispatched.
        fixed_contexts: The size of the sample that judges each round of training.
        tuning_contexts: The size of the sample on which a baseline's levels are chosen.
        validation_contexts: The size of the held-out sample.
        calibration_contexts: The size of the sample that orders the candidates of a calibration.
        skips_minor_steps: Whether `prescribed` leaves out the steps that rarely pay.
    """

    batch_size: int
    scenarios: int
    fixed_contexts: int
    tuning_contexts: int
    validation_contexts: int
    calibration_contexts: int
    skips_minor_steps: bool


def effort_for(system: System, redispatches: bool, settings: Settings) -> Effort:
    """Choose the sizes for a system. Small batches are for slow solves, so samples shrink too."""
    has_horizon = system.horizon_length > 1
    is_large = len(layout_of(system).providers) * len(system.resources) > LARGE
    if system.ac:
        batch_size = BATCH_SIZE_ON_AC
        scenarios = SCENARIOS_ON_AC
    elif has_horizon:
        horizons = PERIODS_IN_A_BATCH // system.horizon_length
        batch_size = int(np.clip(horizons, MIN_HORIZONS, SMALL_BATCH_SIZE))
        scenarios = SCENARIOS_IN_A_HORIZON
    else:
        is_slow = (redispatches or is_large) and settings.preset != "paper"
        batch_size = SMALL_BATCH_SIZE if is_slow else BATCH_SIZE
        scenarios = SCENARIOS
    batch_size = settings.batch_size or batch_size

    part_of_a_batch = min(batch_size, BATCH_SIZE)
    fixed_contexts = FIXED_CONTEXTS * part_of_a_batch // BATCH_SIZE
    # Fewer contexts can pick worse levels, and a weak baseline would flatter training.
    is_very_slow = is_large or batch_size < SMALL_BATCH_SIZE
    return Effort(
        batch_size=batch_size,
        scenarios=scenarios,
        fixed_contexts=fixed_contexts,
        tuning_contexts=fixed_contexts if is_very_slow else FIXED_CONTEXTS,
        validation_contexts=VALIDATION_CONTEXTS * part_of_a_batch // BATCH_SIZE,
        calibration_contexts=fixed_contexts if has_horizon else FIXED_CONTEXTS,
        skips_minor_steps=has_horizon,
    )


def default_count(system: System, solver: Solver, solves: int) -> int:
    """Return the default number of workers: one for each core, if so many solves repay their start.

    Other solvers than ours may have a licence for one process, or be known only to this one. A
    process that is itself one of many leaves the cores to the others.
    """
    network = system.network
    size = len(network.buses) + len(network.generators) * len(system.resources)
    seconds = solves * (1 + size / 100) / 1000
    if plans_horizons(system):  # Such a solve is neither as small nor as well started.
        seconds *= 10
    if system.ac:
        seconds *= 30
    is_ours = solver.name in ("auto", "highs", "piqp")
    if seconds < WORTH_SECONDS or not is_ours or multiprocessing.parent_process() is not None:
        return 1
    from loky import cpu_count  # It heeds a container's limit, and LOKY_MAX_CPU_COUNT.

    return min(cpu_count(), MAX_WORKERS_IF_LARGE if size > LARGE_FOR_WORKERS else MAX_WORKERS)
