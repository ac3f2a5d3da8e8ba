"""Runs independent tasks on local cores or a Dask cluster, saving each result as it arrives.

Local work runs on threads: JAX and the Numba kernels release the interpreter lock, compiled code is shared, and it
works in a notebook that has already started JAX. A task's result depends on its arguments alone, so it is the same
wherever it runs and whether or not it was read back from a checkpoint.
"""

import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bayesmerge.numerics.runtime import configure
from bayesmerge.tasks.cores import local_cores

Arrays = dict[str, np.ndarray]
Advance = Callable[[int], None]
Item = TypeVar("Item")
Result = TypeVar("Result")

_FREE_CORES: ContextVar[int | None] = ContextVar("free_cores", default=None)


class Store(Protocol):
    """Where finished tasks are kept between runs."""

    def get(self, key: str) -> Arrays | None: ...

    def put(self, key: str, arrays: Arrays) -> None: ...


@contextmanager
def _silent(stage: str, total: int | None) -> Iterator[Advance]:
    yield lambda _: None


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a small task."""
    return ThreadpoolController()


@dataclass
class Runner:
    """How and where tasks run. `stage(name, total)` is a context that yields a function to report progress to."""

    client: Any = None
    prepare_worker: Callable[[], Any] | None = None
    store: Store | None = None
    stage: Callable[[str, int | None], AbstractContextManager[Advance]] = _silent
    cores: int = field(default_factory=local_cores)
    _stopping: threading.Event = field(default_factory=threading.Event)

    @property
    def workers(self) -> int:
        """How many tasks run at once."""
        return self.cores if self.client is None else max(sum(self.client.nthreads().values()), 1)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Hold `side_by_side` to this runner's cores, and BLAS to one thread, so no result depends on either."""
        token = _FREE_CORES.set(self.cores)
        try:
            with _thread_pools().limit(limits=1):
                yield
        finally:
            _FREE_CORES.reset(token)

    @contextmanager
    def meanwhile(self, chores: Sequence[Callable[[], Any]]) -> Iterator[None]:
        """Compile and import on a spare core what later steps will need. Those steps meet any error themselves."""
        unwanted = threading.Event()

        def work() -> None:
            _FREE_CORES.set(1)
            for chore in chores:
                if not unwanted.is_set():
                    with suppress(Exception):
                        chore()

        with ThreadPoolExecutor(1) as pool:
            if self.cores > 1:
                pool.submit(work)
            try:
                yield
            finally:
                unwanted.set()

    def saved(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """The result stored under `key`, computed here if there is none."""
        result = self.store.get(key) if self.store else None
        if result is None:
            result = compute()
            if self.store:
                self.store.put(key, result)
        return result

    def task(self, key: str, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """Run one module-level function on a worker, unless its result is stored under `key`."""
        if self._stopping.is_set():
            raise CancelledError
        if self.client is None:
            return self.saved(key, lambda: function(*arguments))
        return self.saved(key, lambda: self._on_cluster(partial(function, *arguments)))

    def _on_cluster(self, call: Callable[[], Arrays]) -> Arrays:
        """Dask runs a task again if its worker dies. Waiting in short spells lets Ctrl-C end a wait for workers."""
        import cloudpickle

        future = self.client.submit(_run_on_worker, self.prepare_worker, cloudpickle.dumps(call), pure=False)
        finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        while not finished.wait(0.5):
            if self._stopping.is_set():
                future.cancel()
                raise CancelledError
        return future.result()

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call `function` on every item from as many threads as there are workers."""
        self._stopping.clear()
        if self.workers == 1 and self.client is None:
            return [function(item) for item in items]
        # One BLAS thread a task: the tasks already fill the cores.
        pool = ThreadPoolExecutor(self.workers, initializer=_FREE_CORES.set, initargs=(1,))
        with _thread_pools().limit(limits=1), pool:
            futures = [pool.submit(function, item) for item in items]
            try:
                while True:  # Short waits let Ctrl-C through on every platform.
                    done, pending = wait(futures, timeout=0.5, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    if not pending:
                        return [future.result() for future in futures]
            except BaseException:
                self._stopping.set()
                pool.shutdown(cancel_futures=True)
                raise

    def rows(
        self, stage: str, function: Callable[[Any, np.ndarray], Arrays], shared: Any, rows: np.ndarray, batch: int = 25
    ) -> Arrays:
        """Stack `function(shared, row)` over rows, in tasks of `batch` rows.

        A task is stored under `stage` and its rows, so within a run those two must determine `shared`.
        """
        with self.stage(stage, len(rows)) as advance:

            def run(first: int) -> Arrays:
                part = rows[first : first + batch]
                result = self.task(
                    f"{stage} {hashlib.sha256(part.tobytes()).hexdigest()}", _stack_rows, function, shared, part
                )
                advance(len(part))
                return result

            return concatenate(self.each(run, range(0, len(rows), batch)))


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Call `function` on every item on the local cores, for a game's own loops. Inside a task it is a plain loop."""
    return Runner(cores=_FREE_CORES.get() or local_cores()).each(function, items)


def _run_on_worker(prepare: Callable[[], Any] | None, call: bytes) -> Arrays:
    """The call travels as bytes, so that `prepare` can first define its classes, and Dask leaves its pytrees alone."""
    import cloudpickle

    configure()
    if prepare:
        prepare()
    with Runner(cores=1).active():
        return cloudpickle.loads(call)()


def _stack_rows(function: Callable[[Any, np.ndarray], Arrays], shared: Any, rows: np.ndarray) -> Arrays:
    return stack([function(shared, row) for row in rows])


def stack(parts: Sequence[Arrays]) -> Arrays:
    """Join results along a new first axis."""
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def concatenate(parts: Sequence[Arrays]) -> Arrays:
    """Join results along their first axis."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
