"""A Dask client, made to look like a `concurrent.futures` executor."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


def is_dask(executor: Any) -> bool:
    """Told without importing Dask, which is optional."""
    return hasattr(executor, "get_executor")


def submit_to_dask(client: Any, function: Callable[..., Any], *arguments: Any) -> Future:
    """Dask's own `get_executor()` will not do. If a worker dies while its result travels, that
    takes the result for an error, and if the journey fails, its future never finishes."""
    remote = client.submit(function, *arguments, pure=False)  # or Dask would merge equal calls
    local: Future = Future()
    local.add_done_callback(lambda _: remote.release())  # which drops a task that is cancelled

    async def relay() -> None:
        try:
            result = await remote
        except Exception as error:
            if local.set_running_or_notify_cancel():
                local.set_exception(error)
        else:
            if local.set_running_or_notify_cancel():
                local.set_result(result)

    client.loop.add_callback(relay)
    return local
