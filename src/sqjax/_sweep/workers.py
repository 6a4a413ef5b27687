"""Where blocks are simulated: in this process, or on the workers of a Dask cluster."""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING

from sqjax._axes.axes import Block
from sqjax._errors import InputError
from sqjax._runtime.configure import configure
from sqjax._sweep.job import Job, Outcome

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10


def run_here(jobs: Iterable[tuple[Block, Job]]) -> Generator[tuple[Block, Outcome]]:
    for block, job in jobs:
        yield block, job.run()


def run_on_cluster(jobs: Iterable[tuple[Block, Job]], client: "Client") -> Generator[tuple[Block, Outcome]]:
    """Results come back here to be stored, so the workers need no shared disk.

    Dask reruns the blocks of a worker that dies. Only a few blocks a worker are under way at a time, which
    keeps memory flat, and workers may join or leave at any moment.
    """
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError

    waiting = iter(jobs)
    running: dict[Future, Block] = {}
    finished = as_completed(loop=client.loop)

    def top_up() -> None:
        wanted = 2 * sum(client.nthreads().values()) + 2  # pyright: ignore[reportAttributeAccessIssue]
        for block, job in itertools.islice(waiting, max(0, wanted - len(running))):
            future = client.submit(_run_on_worker, job, pure=False)
            running[future] = block
            finished.add(future)

    try:
        top_up()
        for future in finished:
            outcome = future.result()  # pyright: ignore[reportAttributeAccessIssue]
            block = running.pop(future)  # pyright: ignore[reportArgumentType]
            top_up()
            yield block, outcome
    except (KilledWorker, FutureCancelledError, OSError) as error:
        raise InputError(
            f"the Dask cluster failed: {error}\nStored runs are kept, and the same command resumes"
        ) from None
    finally:
        for future in running:
            future.release()


@contextlib.contextmanager
def connect(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install sqjax with its `dask` extra") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler: cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _run_on_worker(job: Job) -> Outcome:
    from distributed import get_worker

    configure()
    return job.run()._replace(worker=get_worker().address)
