"""Independent tasks through joblib, and progress bars."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from gpanel.exceptions import silenced

T = TypeVar("T")
R = TypeVar("R")

QUIET_SECONDS = 2.0  # work that ends sooner shows no bar unless one is asked for


class _NoBar:
    def update(self, n: int = 1) -> None:
        """Do nothing."""


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[Any]:
    """A tqdm bar: at once if ``progress``, never if ``False``, and by default once work runs long.

    By default there is none in a log, where each update would be a line of its own.
    """
    if progress is False or (progress is None and not _is_watched()):
        yield _NoBar()
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm falls back on its text bar, and warns about it on import.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(total=total, desc=label, leave=False, delay=0 if progress else QUIET_SECONDS) as bar:
        yield bar


def _is_watched() -> bool:
    """Whether standard error is a terminal, or the output of a notebook's cell."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_terminal = getattr(sys.stderr, "isatty", bool)  # a program without a console has no stream at all
    return hasattr(shell, "kernel") or bool(is_terminal())


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limit


def _run(function: Callable[[T], R], task: T) -> R:
    # One thread in the serial case too: BLAS rounds differently when it splits a sum.
    with one_blas_thread(), silenced():
        return function(task)


def run_tasks(
    function: Callable[[T], R],
    tasks: Sequence[T],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[R]:
    """``function`` of each task, in order, with the same result on any joblib backend."""
    import joblib  # slow to import

    results: list[R] = []
    backend, _ = joblib.parallel.get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    # The limit is process-wide, so tasks in threads of this process would otherwise lift it for each other.
    with one_blas_thread(), progress_bar(progress, label, len(tasks)) as bar:
        runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
        for result in runner(joblib.delayed(_run)(function, task) for task in tasks):
            results.append(result)
            bar.update()
    return results
