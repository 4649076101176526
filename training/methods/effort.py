"""How many workers a run gets by default. The estimate decides only the speed."""

import multiprocessing
from collections.abc import Iterable

from pomodel import System
from pomodel.network.system import is_tied
from sensitivity import Solver
from training.methods.baselines import BASELINES
from training.methods.task import BATCH_SIZE, EPOCHS
from training.settings import Settings

WORTH_SECONDS = 10.0
"""Workers take a few seconds to start, so a shorter run is quicker without them."""

MOST_WORKERS, MOST_WORKERS_IF_LARGE, LARGE = 8, 4, 5000
"""Each worker holds a copy of the model, which takes a gigabyte at 10,000 buses."""


def solves_to_fit(methods: Iterable[str], settings: Settings) -> int:
    """Roughly. Tuning a baseline takes as many solves as 100 epochs.

    A smaller default batch has slower solves, so it counts as one of the usual size.
    """
    epochs = EPOCHS if settings.epochs is None else settings.epochs
    batches = {"full": 0, "percentile": 0, "prescribed": 200 + 4 * epochs, "stochastic": 1000}
    batches |= dict.fromkeys(BASELINES, 100)
    size = settings.batch_size or BATCH_SIZE
    return size * sum(batches.get(method, epochs) for method in methods)


def default_count(system: System, solver: Solver, solves: int) -> int:
    """One worker for each core, if so many solves repay their start.

    Other solvers than ours may have a licence for one process, or be known only to this one. A
    process that is itself one of many leaves the cores to the others.
    """
    network = system.network
    size = len(network.buses) + len(network.generators) * len(system.resources)
    seconds = solves * (1 + size / 100) / 1000
    if is_tied(system):  # Such a solve is neither as small nor as well started.
        seconds *= 10
    if system.ac:
        seconds *= 30
    is_ours = solver.name in ("auto", "highs", "piqp")
    if seconds < WORTH_SECONDS or not is_ours or multiprocessing.parent_process() is not None:
        return 1
    from loky import cpu_count  # It heeds a container's limit, and LOKY_MAX_CPU_COUNT.

    return min(cpu_count(), MOST_WORKERS_IF_LARGE if size > LARGE else MOST_WORKERS)
