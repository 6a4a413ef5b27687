"""Simulating blocks on the workers of a Dask cluster."""

import contextlib
import inspect
import itertools
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TYPE_CHECKING

from sqjax._axes.axes import Block
from sqjax._errors import InputError
from sqjax._sweep.job import Job, Outcome
from sqjax._sweep.variables import trace
from sqjax._xla.cache.source import code_version, tracing_libraries
from sqjax._xla.configure import configure

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10  # a mistyped address is reported after this long
# On a worker: the sweeps, and their combinations of choices, that it has traced as the command did.
_agreed: set[tuple[str, str | None]] = set()


def run_on_cluster(jobs: Iterable[tuple[Block, Job]], client: "Client") -> Generator[tuple[Block, Outcome]]:
    """Results come back here to be stored, so the workers need no shared disk.

    Dask reruns the blocks of a worker that dies. Only a few blocks a worker are under way at a time, which
    keeps memory flat, and workers may join or leave at any moment.
    """
    import cloudpickle
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError

    waiting, sweep, task = iter(jobs), uuid.uuid4().hex, _task_for(code_version(), tracing_libraries())
    running: dict[Future, Block] = {}
    finished = as_completed(loop=client.loop)

    def top_up() -> None:
        wanted = 2 * sum(client.nthreads().values()) + 2  # pyright: ignore[reportAttributeAccessIssue]
        for block, job in itertools.islice(waiting, max(0, wanted - len(running))):
            future = client.submit(task, cloudpickle.dumps((_run_on_worker, job, sweep)), pure=False)
            running[future] = block
            finished.add(future)

    try:
        top_up()
        for future in finished:
            outcome = future.result()  # pyright: ignore[reportAttributeAccessIssue]
            if isinstance(outcome, str):
                raise InputError(
                    f"the Dask worker at {outcome}. Give every worker the code that this process has, and "
                    "restart it. Stored runs are kept, and the same command resumes"
                )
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


def _task_for(code: str, libraries: str) -> Callable[[bytes], Outcome | str]:
    """A nested function is sent whole, so it runs, and can refuse, on a worker with any sqjax or none."""

    def simulate_block(packed: bytes):  # an annotation would have the worker import sqjax
        import pickle

        from distributed import get_worker

        address = get_worker().address
        try:
            from sqjax._xla.cache.source import code_version, tracing_libraries
        except ImportError:
            return f"{address} has another sqjax, or none"
        if code_version() != code:
            return f"{address} has other sqjax code, or one of the two was edited while in use"
        if tracing_libraries() != libraries:
            return f"{address} has {tracing_libraries()}, and this process has {libraries}"
        try:
            run, job, sweep = pickle.loads(packed)
        except (ImportError, AttributeError) as error:
            return f"{address} cannot import your own code: {error}"
        return run(job, sweep, address)

    # Under a run-time type checker, the wrapper would be sent too.
    return inspect.unwrap(simulate_block)


def _run_on_worker(job: Job, sweep: str, address: str) -> Outcome | str:
    configure()
    if (sweep, job.digest) not in _agreed:
        if trace(job.scenario, job.options).digest != job.digest:
            own = " or ".join(job.options.own)
            return f"{address} computes something else" + (
                f": it has another version of your {own}" if own else ""
            )
        _agreed.add((sweep, job.digest))
    return job.run()._replace(worker=address)
