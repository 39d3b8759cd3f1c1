"""Running the parts of `kfgen run` on a Dask cluster, or else in this process."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import logging
import re
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from kfgen.building import import_text
from kfgen.tools.loaded import Loaded

if TYPE_CHECKING:
    from distributed import Client, Future

Part = TypeVar("Part")
Result = TypeVar("Result")

_SECONDS_TO_CONNECT = 5
_PARTS_A_THREAD = 2  # one is worked on while the next is sent


def check_scheduler(address: str | None, by: str | None) -> None:
    """Refuse a scheduler that is of no use, before any long work is done."""
    if address is None:
        return
    if not by:
        raise ValueError("--scheduler shares out whole series, so it needs --by COL")
    with _connected(address) as client:
        if not client.nthreads():
            print(
                f"note: waiting for a worker; start one with: dask worker {address}",
                file=sys.stderr,
            )


def worked(
    work: Callable[[Loaded, Part], Result],
    module: Loaded,
    parts: Iterable[Part],
    address: str | None,
) -> Generator[tuple[Part, Result], None, None]:
    """Each part with its result, in order. Only a few parts are under way at a time."""
    if address is None:
        yield from ((part, work(module, part)) for part in parts)
        return
    text = Path(str(module.__file__)).read_text(encoding="utf-8")
    # Parts travel inside their tasks, since what is scattered dies with its worker.
    task = functools.partial(_work_there, work, text, module.MODEL.name)
    waiting = iter(parts)
    under_way: collections.deque[tuple[Part, Future]] = collections.deque()
    with _connected(address) as client:
        while True:
            room = _PARTS_A_THREAD * max(sum(client.nthreads().values()), 1)
            for part in itertools.islice(waiting, max(room - len(under_way), 0)):
                future = client.submit(functools.partial(task, part), pure=False)
                under_way.append((part, future))
            if not under_way:
                return
            part, future = under_way.popleft()
            yield part, future.result()


def _work_there(
    work: Callable[[Loaded, Part], Result], text: str, name: str, part: Part
) -> Result:
    return work(import_text(text, name), part)


@contextlib.contextmanager
def _connected(address: str) -> Iterator["Client"]:
    """A client, with the cluster's failures as short errors."""
    try:
        import dask
        import distributed
    except ModuleNotFoundError:
        raise ImportError('--scheduler needs Dask: pip install "kfgen[dask]"') from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        if not re.fullmatch(r"[^\s]*[^\s:/]:\d+/?", address):
            raise ValueError(address)
        client = distributed.Client(
            address, timeout=_SECONDS_TO_CONNECT, set_as_default=False
        )
    except OSError:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}. Check the address, or start "
            "one with: dask scheduler"
        ) from None
    except (ValueError, TypeError):
        raise ValueError(
            f"--scheduler takes an address such as tcp://HOST:8786, not {address!r}"
        ) from None
    large_tasks = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
    try:
        with client, dask.config.set(large_tasks):
            yield client
    except distributed.KilledWorker:
        raise OSError(
            "a part of the data brought down every worker that tried it; their logs "
            "say why. They may need more memory"
        ) from None
    except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
        raise ConnectionError(f"the scheduler at {address} was lost") from None
    except RuntimeError as error:
        if "deserializ" not in str(error).lower():
            raise
        raise ImportError(
            "the cluster cannot read its tasks; install this version of kfgen[dask] "
            "for the scheduler and every worker"
        ) from None
