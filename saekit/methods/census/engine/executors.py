"""Running the areas side by side: on threads, or on any executor such as a Dask client."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from saekit.core.messages import SaekitError
from saekit.core.options import whole_number

T = TypeVar("T")

# Past this the threads wait on one another for the interpreter more than they gain.
_MOST_THREADS = 8


@dataclass(frozen=True)
class Workers:
    """An executor, and how many tasks to keep in its hands."""

    executor: Executor
    window: int
    threads: int | None = None  # if they are threads of our own

    def map(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Results in order. Tasks are made only as room appears, which keeps memory flat."""
        pending: deque[Future[T]] = deque()
        try:
            for task in tasks:
                pending.append(self.executor.submit(task))
                if len(pending) >= self.window:
                    yield _result(pending.popleft())
            while pending:
                yield _result(pending.popleft())
        finally:
            for future in pending:
                future.cancel()


def _result(future: "Future[T]") -> T:
    # On Windows a wait with no timeout cannot be interrupted.
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def workers_for(executor: Any) -> Iterator[Workers]:
    """Understand the ``executor`` option: nothing, a number of threads, an executor or a client."""
    _keep_freed_memory()
    # The work is already spread over areas; threads inside each product would only compete.
    with _blas().limit(limits=1, user_api="blas"):
        if hasattr(executor, "get_executor"):
            threads = sum(executor.nthreads().values())
            yield Workers(executor.get_executor(pure=False), 4 * max(threads, 2))
        elif isinstance(executor, Executor):
            yield Workers(executor, 4 * _cores())
        elif executor is None or isinstance(executor, int):
            threads = _cores() if executor is None else whole_number("executor", executor, 1)
            pool = ThreadPoolExecutor(threads, thread_name_prefix="saekit")
            try:
                yield Workers(pool, 4 * threads, threads)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        else:
            raise SaekitError(
                "executor must be a number of threads, a concurrent.futures executor or a "
                f"dask.distributed Client; it is {executor!r}."
            )


def _keep_freed_memory() -> None:
    """Stop Linux's allocator from returning every tile to the system, only to ask for it again.

    It keeps twice the largest block that it has seen freed, counting blocks of up to 32 MiB. This
    one is never written to, so it costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_THREADS)
