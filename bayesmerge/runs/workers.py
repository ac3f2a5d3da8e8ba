"""Turns a user's choice of cores, cluster and progress into a task runner."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from bayesmerge.errors import InputError
from bayesmerge.games.protocol import Game
from bayesmerge.games.registry import portable_source
from bayesmerge.numerics.runtime import configure
from bayesmerge.studies.plain import plain
from bayesmerge.tasks.cores import chosen_cores
from bayesmerge.tasks.progress import show_stage
from bayesmerge.tasks.runner import Runner, Store

_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 600  # A batch system may take a while to start the first one.


@dataclass(frozen=True)
class Workers:
    """Where work is done: on local `cores`, or on the Dask `scheduler` given by its address or by a client."""

    cores: int | None = None
    scheduler: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cores", plain(self.cores, "cores"))
        chosen_cores(self.cores)  # A bad number is refused before anything is done.

    @contextmanager
    def open(self, game: Game, store: Store | None = None) -> Iterator[Runner]:
        """A runner whose finished tasks go to `store`."""
        configure()
        runner, scheduler = Runner(store=store, cores=chosen_cores(self.cores)), self.scheduler
        if self.progress:
            runner.stage = show_stage
        with runner.active(), ExitStack() as stack:
            if scheduler is not None:
                runner.client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
                with runner.stage("Waiting for a worker", None):
                    try:
                        runner.client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
                    except TimeoutError:
                        raise InputError("the scheduler has no worker. Start one with `dask worker ADDRESS`.") from None
                runner.prepare_worker = portable_source(game)
            yield runner


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask. Install the "cluster" extra: pip install ".[cluster]".') from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}). Check its address.") from None
