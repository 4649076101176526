"""Where solves run: in this process, in local processes, or on a Dask cluster.

A task is a pure function of its arguments, so results do not depend on who runs it, or how often.
"""

import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle
from threadpoolctl import threadpool_limits

from pomodel import InputError, RobustOPF, SolverError, checks
from pomodel.opf import formulation_of, sealed, version_of
from training.lanes import WAKE_SECONDS, end_if_abandoned

Result = TypeVar("Result")

CONNECT_SECONDS = 10
VARIABLES_IN_A_TASK = 3500
_KEPT_OPFS = 8
_ATTEMPTS = 3
_WORKER_ENVIRONMENT = {
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # loky takes a large model for a leak.
    # Without these, glibc returns each task's arrays to the system, which costs a tenth of a run.
    "MALLOC_MMAP_THRESHOLD_": str(2**24),
    "MALLOC_TRIM_THRESHOLD_": str(2**25),
}
_worker = threading.local()


class _Parcel(NamedTuple):
    """An OPF ready to travel. It is sent only to a worker that does not know its `token`."""

    version: tuple[Any, ...]
    token: str
    content: bytes


class Workers:
    """Where solves run: in this process, in local processes, or on a Dask cluster.

    Use it in a `with` block. Each worker compiles an OPF once, and holds its own copy. On one kind
    of machine, results are the same to the last bit for any number of workers, even if one dies.

    Given no workers, `fit` and `run_study` start one for each core, up to eight, or four on a very
    large grid. They stay in this process if the work should take under ten seconds, if the solver
    is neither HiGHS nor PIQP, if the OPF or a method is your own, or in a child of
    `multiprocessing`. Folds and seeds run one after another.

    Args:
        count: The number of local processes. With 1, solves run in this process.
        scheduler: The address of a Dask scheduler to use in their place. It needs the extra `dask`,
            and workers with one thread each and the same version of pomodel.

    Attributes:
        count: The number of solves that can run at once, which on a cluster is that of its threads.
    """

    def __init__(self, count: int = 1, *, scheduler: str | None = None) -> None:
        self._pool = Pool(checks.whole_number(count, "The number of workers", 1, 1024), scheduler)
        self.count = self._pool.count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._pool.close(at_once=error is not None)


@contextmanager
def workers_or(given: Workers | None, count: int) -> Iterator[Workers]:
    """The workers that a caller gave, or else `count` of them for the length of this block."""
    # The matrices are small: more threads only wait for each other, and change the rounding.
    with threadpool_limits(1), Workers(count) if given is None else nullcontext(given) as workers:
        yield workers


def periods_per_task(opf: RobustOPF) -> int:
    """Return how many periods are worth a task. A horizon is never split, and is a task by itself.

    A result depends in its last bits on its batch, so this must not depend on the workers.
    """
    formulation = formulation_of(opf)
    if opf.system.horizon_length > 1 or formulation.real_time.is_nonlinear:
        return 1
    return max(VARIABLES_IN_A_TASK // formulation.size, 1)


def pool_of(workers: Workers | None) -> "Pool":
    return (workers or Workers())._pool


class Pool:
    """Hands tasks to an executor, and hands them out again if a process dies."""

    def __init__(self, count: int, scheduler: str | None) -> None:
        self.count = count
        self.executor: Any = None
        self._parcels: WeakKeyDictionary[RobustOPF, _Parcel] = WeakKeyDictionary()
        self._sent: set[str | None] = set()
        self._is_cluster = scheduler is not None
        self._lock = threading.Lock()
        self._closed = False
        self._packing = threading.Lock()
        if scheduler is not None:
            self.executor = _connect(scheduler)
            self.count = sum(self.executor.nthreads().values())
        elif count > 1:
            self.executor = _processes(count)

    def close(self, at_once: bool) -> None:
        with self._lock:
            self._closed = True
            if self._is_cluster:
                self.executor.close()
            elif self.executor is not None:
                self.executor.shutdown(kill_workers=at_once)

    def map(
        self, function: Callable[..., Result], opf: RobustOPF | None, tasks: Sequence[Sequence[Any]]
    ) -> Iterator[Result]:
        """`function(opf, *task)` for each task, in order; without an OPF, `function(*task)`."""
        end_if_abandoned()
        if self.executor is None:
            yield from (function(*task) if opf is None else function(opf, *task) for task in tasks)
            return
        token, content = (None, None) if opf is None else self._parcel(opf)[1:]
        first = None if token in self._sent else content
        self._sent.add(token)
        with _cluster_faults() if self._is_cluster else nullcontext():
            started = [self._submit(token, first, function, task) for task in tasks]
            for submitted, task in zip(started, tasks, strict=True):
                yield self._result(submitted, (token, content, function, task))
                end_if_abandoned()

    def in_chunks(
        self,
        function: Callable[..., Result],
        opf: RobustOPF,
        columns: Sequence[Any],
        parts: Sequence[slice],
        progress: Callable[[int], Any] | None = None,
    ) -> list[Result]:
        """Return `function(opf, *columns)` for each of these `parts` of the rows."""
        tasks = [[column[part] for column in columns] for part in parts]
        results = []
        for part, result in zip(parts, self.map(function, opf, tasks), strict=True):
            results.append(result)
            if progress is not None:
                progress(part.stop - part.start)
        return results

    def _parcel(self, opf: RobustOPF) -> _Parcel:
        with self._packing:
            version = version_of(opf)
            known = self._parcels.get(opf)
            if known is None or known.version != version:
                self._parcels[opf] = _Parcel(version, uuid.uuid4().hex, cloudpickle.dumps(opf))
            return self._parcels[opf]

    def _result(self, submitted: tuple[Any, Any], again: tuple[Any, ...]) -> Any:
        """Wait for a task. If its worker lacks the OPF or dies, submit it `again`."""
        deaths = 0
        while True:
            executor, future = submitted
            try:
                reply = _awaited(future)
                if reply is not None:
                    return reply[0]
            except BrokenExecutor as error:  # A local worker died. Dask retries by itself.
                deaths += 1
                if deaths == _ATTEMPTS:
                    raise SolverError(f"Worker processes keep dying: {error}") from None
                self._restart(executor)
            submitted = self._submit(*again)

    def _submit(self, *arguments: Any) -> tuple[Any, Any]:
        executor = self.executor
        message = cloudpickle.dumps(arguments)
        if self._is_cluster:
            return executor, executor.submit(_serve, message, pure=False)
        try:
            return executor, executor.submit(_serve, message)
        except BrokenExecutor:
            self._restart(executor)
            return self.executor, self.executor.submit(_serve, message)

    def _restart(self, broken: Any) -> None:
        with self._lock:
            if self.executor is broken and not self._closed:
                self.executor = _processes(self.count)


def _awaited(future: Any) -> Any:
    while isinstance(future, Future) and not future.done():  # Dask's own kind wakes by itself.
        wait([future], WAKE_SECONDS)
    return future.result()


def _serve(message: bytes) -> tuple[Any] | None:
    """Run one task on a worker; None asks for the OPF to be sent along."""
    token, content, function, task = cloudpickle.loads(message)
    if not hasattr(_worker, "opfs"):
        _worker.opfs = {}
        threadpool_limits(1)
    if token is None:
        return (function(*task),)
    opfs = _worker.opfs
    if token not in opfs:
        if content is None:
            return None
        opfs[token] = sealed(cloudpickle.loads(content))
    opfs[token] = opf = opfs.pop(token)
    for stale in list(opfs)[:-_KEPT_OPFS]:
        del opfs[stale]
    return (function(opf, *task),)


def _processes(count: int) -> Any:
    from loky import ProcessPoolExecutor

    # Ctrl-C is for the main process. An idle worker leaves, so that none outlives a killed run.
    ignore = signal.SIGINT, signal.SIG_IGN
    return ProcessPoolExecutor(
        count, timeout=60, initializer=signal.signal, initargs=ignore, env=_WORKER_ENVIRONMENT
    )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A Dask cluster needs the extra pomodel[dask]: pip install distributed."
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=60)
    except (TimeoutError, OSError):
        client.close()
        raise InputError(f"The Dask scheduler at {address} has no workers.") from None
    return client


@contextmanager
def _cluster_faults() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except (CancelledError, ClosedClientError, CommClosedError):
        raise SolverError(
            "The connection to the Dask scheduler is lost. Start the cluster again; a run then "
            "resumes from its last checkpoint."
        ) from None
    except KilledWorker as error:
        raise SolverError(f"Dask workers keep dying: {error}") from None
