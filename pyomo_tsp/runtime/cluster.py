"""Keep objects on the workers of a Dask cluster, and call their methods there."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from pyomo_tsp.errors import OptionError
from pyomo_tsp.runtime.extras import require
from pyomo_tsp.runtime.threads import mark_as_worker

# CasADi must not build expressions in two threads of one worker at once.
_unpickling = threading.Lock()


class Remote:
    """One `make(shared, *part)` for each part.

    Each is the result of a task rather than scattered data, so that the scheduler can make it again
    when its worker dies.
    """

    def __init__(
        self, client: Any, make: Callable[..., Any], shared: Any, parts: Sequence[tuple[Any, ...]]
    ) -> None:
        distributed = require("distributed", "dask", "client=")
        if not isinstance(client, distributed.Client):
            raise OptionError(f"client must be a dask.distributed.Client; got {client!r}.")
        cloudpickle = require("cloudpickle", "dask", "client=")
        self._client, frozen = client, cloudpickle.dumps(shared)
        with warnings.catch_warnings():
            # A table has to travel once, and Dask's advice to scatter it would lose that recovery.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._objects = [
                client.submit(_Holder, make, frozen, cloudpickle.dumps(part), key=_key("shard"))
                for part in parts
            ]

    def call(
        self, method: str, arguments: tuple[Any, ...], check: Callable[[], None]
    ) -> Iterator[Any]:
        """Yield the results in order. `check` runs while waiting, and may raise to give up."""
        frozen = pickle.dumps(arguments)
        futures = self._client.map(_call, self._objects, method=method, frozen=frozen, pure=False)
        try:
            for future in futures:
                while not future.done():
                    check()
                    try:
                        future.exception(timeout=0.2)
                    except TimeoutError:
                        continue
            for failed, outcome in self._client.gather(futures):
                if failed:
                    raise outcome
                yield outcome
        finally:
            if not all(future.done() for future in futures):
                self._client.cancel(futures)


class _Holder:
    def __init__(self, make: Callable[..., Any], shared: bytes, part: bytes) -> None:
        self._arguments = (make, shared, part)
        with _unpickling:
            self.held = make(_shared(shared), *pickle.loads(part))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Holder, self._arguments


@lru_cache(maxsize=2)
def _shared(frozen: bytes) -> Any:
    return pickle.loads(frozen)


def _call(holder: _Holder, method: str, frozen: bytes) -> tuple[bool, Any]:
    mark_as_worker()
    try:
        return False, getattr(holder.held, method)(*pickle.loads(frozen))
    except Exception as error:
        # A trial plan outside a domain is routine, and Dask would log each as a failed task.
        return True, error


def _key(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"
