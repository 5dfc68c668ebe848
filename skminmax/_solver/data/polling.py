"""A way for the budget to be heard within a pass, which on large data takes long."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_local = threading.local()


@contextmanager
def polling(listener: Callable[[], None] | None) -> Iterator[None]:
    """Have this thread's passes call `listener` now and then. It may raise, to give one up."""
    before = getattr(_local, "listener", None)
    try:
        _local.listener = listener
        yield
    finally:
        _local.listener = before


def poll() -> None:
    if listener := getattr(_local, "listener", None):
        listener()
