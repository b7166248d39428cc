"""Run work on a Dask cluster: calls of a function, or of methods of objects that stay there.

What the workers hold is the result of a task rather than scattered data, so that the scheduler can
make it again when a worker dies.
"""

import pickle
import threading
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import cycle
from typing import Any

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.clock import running_clock
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.threads import mark_as_worker

# Runs while waiting, and may raise to give up.
Check = Callable[[], None]

# Seconds between looks at the clock while the workers are busy.
POLL = 0.1
# CasADi must not build expressions in two threads of one worker at once.
_building = threading.RLock()


def check_client(client: Any) -> None:
    if client is not None and not isinstance(
        client, require("distributed", "dask", "client=").Client
    ):
        raise OptionError(f"client must be a dask.distributed.Client; got {client!r}.")


class Workers:
    """`shared` travels once, and is the first argument of all the work."""

    def __init__(self, client: Any, shared: Any) -> None:
        check_client(client)
        self._client, self._freeze = client, require("cloudpickle", "dask", "client=").dumps
        (self._shared,) = self._submit(bytes, [self._freeze(shared)])

    @property
    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def map(
        self, work: Callable[..., Any], items: Sequence[Any], builds: bool = False
    ) -> Iterator[Any]:
        """Yield work(shared, item) in order. Work that `builds` expressions takes turns."""
        frozen = [self._freeze((work, item)) for item in items]
        futures = self._deal(_apply, frozen, shared=self._shared, builds=builds)
        # Such work is long, and what is done of it is worth having if time runs out.
        return self._results(futures, running_clock().check, one_by_one=builds)

    def hold(self, make: Callable[..., Any], parts: Sequence[Any]) -> list[Any]:
        """One make(shared, *part) for each part."""
        frozen = [self._freeze((make, part)) for part in parts]
        return self._deal(_Holder, frozen, shared=self._shared)

    def call(
        self, held: list[Any], method: str, arguments: Sequence[Any], check: Check
    ) -> Iterator[Any]:
        """Of each object, with its own arguments, in order."""
        frozen = [pickle.dumps((method, each)) for each in arguments]
        return self._results(self._submit(_call, frozen, held), check)

    def _deal(self, function: Callable[..., Any], items: list[bytes], **common: Any) -> list[Any]:
        """To the workers' threads in turn. Dask would queue them all where `shared` lies."""
        threads = self._client.nthreads()
        seats = sorted((k, worker) for worker, count in threads.items() for k in range(count))
        if not seats:
            return self._submit(function, items, **common)
        hands: dict[str, list[int]] = defaultdict(list)
        for place, (_, worker) in zip(range(len(items)), cycle(seats)):
            hands[worker].append(place)
        futures: dict[int, Any] = {}
        for worker, places in hands.items():
            hand = [items[place] for place in places]
            dealt = self._submit(function, hand, workers=worker, allow_other_workers=True, **common)
            futures.update(zip(places, dealt))
        return [futures[place] for place in range(len(items))]

    def _submit(self, function: Callable[..., Any], *columns: Any, **common: Any) -> list[Any]:
        with warnings.catch_warnings():
            # A table has to travel once, and Dask's advice to scatter it would lose its recovery.
            warnings.filterwarnings("ignore", "Sending large graph")
            keys = [f"pyomo_tsp-{uuid.uuid4().hex}" for _ in columns[0]]
            return list(self._client.map(function, *columns, key=keys, **common))

    def _results(self, futures: list[Any], check: Check, one_by_one: bool = False) -> Iterator[Any]:
        try:
            for group in [[future] for future in futures] if one_by_one else [futures]:
                for future in group:
                    while not future.done():
                        check()
                        with suppress(TimeoutError):
                            future.exception(timeout=POLL)
                for failed, outcome in self._client.gather(group):
                    if failed:
                        raise outcome
                    yield outcome
        finally:
            if not all(future.done() for future in futures):
                self._client.cancel(futures)


def spread(
    client: Any, shared: Any, work: Callable[..., Any], items: Sequence[Any]
) -> Iterator[Any]:
    """work(shared, item) for each item, here or on the cluster. It may build expressions."""
    if client is None or not items:
        return (work(shared, item) for item in items)
    return Workers(client, shared).map(work, items, builds=True)


class _Holder:
    def __init__(self, frozen: bytes, shared: bytes) -> None:
        self._arguments, (make, part) = (frozen, shared), pickle.loads(frozen)
        with _building:
            self.held = make(_thawed(shared), *part)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Holder, self._arguments


@lru_cache(maxsize=4)
def _thawed(frozen: bytes) -> Any:
    return pickle.loads(frozen)


def _apply(frozen: bytes, shared: bytes, builds: bool) -> tuple[bool, Any]:
    with _building:
        (work, item), thawed = pickle.loads(frozen), _thawed(shared)
        if builds:
            return _attempt(work, thawed, item)
    return _attempt(work, thawed, item)


def _call(frozen: bytes, holder: _Holder) -> tuple[bool, Any]:
    method, arguments = pickle.loads(frozen)
    return _attempt(getattr(holder.held, method), *arguments)


def _attempt(work: Callable[..., Any], *arguments: Any) -> tuple[bool, Any]:
    mark_as_worker()
    try:
        return False, work(*arguments)
    except Exception as error:
        # A trial plan outside a domain is routine, and Dask would log each as a failed task.
        return True, error
