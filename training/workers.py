"""Where solves run: in this process, in local processes, or on a Dask cluster.

A task is a pure function of its arguments, so results do not depend on who runs it, or how often.
"""

import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle
from threadpoolctl import threadpool_limits

from pomodel import InputError, RobustOPF, SolverError, checks
from pomodel.opf import compile_opf

Result = TypeVar("Result")

CONNECT_SECONDS = 10
_KEPT_OPFS = 8
_ATTEMPTS = 3
_worker = threading.local()


class _Parcel(NamedTuple):
    """An OPF ready to travel. It is sent only to a worker that does not know its `token`."""

    state: tuple[Any, ...]
    token: str
    content: bytes


class Workers:
    """Where solves run: in this process, in local processes, or on a Dask cluster.

    Use it in a `with` block. Each worker compiles an OPF once. Results do not depend on the number
    of workers.

    Args:
        count: The number of local processes. With 1, solves run in this process.
        scheduler: The address of a Dask scheduler to use in their place. It needs the extra `dask`.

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


def pool_of(workers: Workers | None) -> "Pool":
    return (workers or Workers())._pool


class Pool:
    """Hands tasks to an executor, and hands them out again if a process dies."""

    def __init__(self, count: int, scheduler: str | None) -> None:
        self.count = count
        self.executor: Any = None
        self._parcels: WeakKeyDictionary[RobustOPF, _Parcel] = WeakKeyDictionary()
        self._is_cluster, self._lock = scheduler is not None, threading.Lock()
        self._closed = False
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

    def _map(
        self, function: Callable[..., Result], opf: RobustOPF, tasks: Sequence[Sequence[Any]]
    ) -> Iterator[Result]:
        """`function(opf, *task)` for each task, in order."""
        if self.executor is None:
            yield from (function(opf, *task) for task in tasks)
            return
        known = self._parcels.get(opf)
        parcel = self._parcels[opf] = _packed(opf, known)
        content = None if parcel is known else parcel.content
        started = [self._submit(parcel.token, content, function, task) for task in tasks]
        for k, task in enumerate(tasks):
            for attempt in range(_ATTEMPTS + 1):
                executor, future = started[k]
                try:
                    if (reply := future.result()) is not None:
                        yield reply[0]
                        break
                except BrokenExecutor as error:  # A local worker died. Dask retries by itself.
                    if attempt >= _ATTEMPTS - 1:
                        raise SolverError(f"Worker processes keep dying: {error}") from None
                    self._restart(executor)
                started[k] = self._submit(parcel.token, parcel.content, function, task)

    def in_chunks(
        self,
        function: Callable[..., list[Result]],
        opf: RobustOPF,
        columns: Sequence[Any],
        size: int,
        progress: Callable[[int], Any] | None = None,
    ) -> list[Result]:
        """`function(opf, *columns)`, computed for `size` rows at a time."""
        starts, results = range(0, len(columns[0]), size), []
        tasks = [[column[k : k + size] for column in columns] for k in starts]
        with _cluster_faults() if self._is_cluster else nullcontext():
            for part in self._map(function, opf, tasks):
                results += part
                if progress is not None:
                    progress(len(part))
        return results

    def _submit(self, *arguments: Any) -> tuple[Any, Any]:
        executor, message = self.executor, cloudpickle.dumps(arguments)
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


def _packed(opf: RobustOPF, known: _Parcel | None) -> _Parcel:
    compiled = compile_opf(opf)
    state = compiled, compiled.stated().tobytes(), opf.solver
    if known is not None and known.state == state:
        return known
    return _Parcel(state, uuid.uuid4().hex, cloudpickle.dumps(opf))


def _serve(message: bytes) -> tuple[Any] | None:
    """Run one task on a worker; None asks for the OPF to be sent along."""
    token, content, function, task = cloudpickle.loads(message)
    opfs = vars(_worker).setdefault("opfs", {})
    if token not in opfs:
        if content is None:
            return None
        threadpool_limits(1)
        opfs[token] = cloudpickle.loads(content)
    opfs[token] = opf = opfs.pop(token)
    for stale in list(opfs)[:-_KEPT_OPFS]:
        del opfs[stale]
    return (function(opf, *task),)


def _processes(count: int) -> Any:
    from loky import ProcessPoolExecutor

    # Ctrl-C is for the main process. An idle worker leaves, so that none outlives a killed run.
    ignore = signal.SIGINT, signal.SIG_IGN
    return ProcessPoolExecutor(count, timeout=60, initializer=signal.signal, initargs=ignore)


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
