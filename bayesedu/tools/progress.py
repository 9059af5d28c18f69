"""Progress of long work, on standard error."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Lock

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TimeElapsedColumn,
)

from bayesedu.tools.threads import thread_map

type Advance = Callable[[int], None]
"""Called, from any thread, with the number of steps just finished."""

_SECONDS_BETWEEN_LOG_LINES = 30
_SECONDS_BETWEEN_NOTEBOOK_UPDATES = 0.5
_BAR_LENGTH = 30


def ignore(steps: int) -> None:
    """An `Advance` that shows nothing."""


@contextmanager
def stage(title: str, total: int | None = None, *, show: bool = True) -> Iterator[Advance]:
    """Show one stage of work: a live bar in a terminal or notebook, plain lines in a log."""
    console = Console(stderr=True, highlight=False, markup=False)
    if not show:
        yield ignore
    elif console.is_jupyter:
        with _in_notebook(title, total) as update:
            yield update
    elif console.is_terminal:
        columns = SpinnerColumn(), title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console) as bar:
            task = bar.add_task(title, total=total)
            yield lambda steps: bar.advance(task, steps)
            bar.update(task, total=1, completed=1)
    else:
        start = last_line = time.monotonic()
        done = 0

        def advance(steps: int) -> None:
            nonlocal done, last_line
            done += steps
            if total and time.monotonic() - last_line > _SECONDS_BETWEEN_LOG_LINES:
                last_line = time.monotonic()
                console.print(f"{title}: {done / total:.0%}")

        console.print(f"{title} ...")
        yield advance
        console.print(f"{title}: done in {time.monotonic() - start:.0f} s")


def each[T, R](
    title: str, function: Callable[[T], R], items: Iterable[T], *, show: bool
) -> list[R]:
    """Apply `function` to each item on threads, as one stage of work."""
    items = list(items)

    def run(item: T) -> R:
        result = function(item)
        advance(1)
        return result

    with stage(title, len(items), show=show) as advance:
        return thread_map(run, items)


@contextmanager
def _in_notebook(title: str, total: int | None) -> Iterator[Advance]:
    """One line that is rewritten in place. Rich's bar would show nothing without ipywidgets."""
    from IPython.display import display

    start = shown = time.monotonic()
    done, lock = 0, Lock()
    line = display({"text/plain": f"{title} ..."}, raw=True, display_id=True)

    def show(state: str) -> None:
        line.update({"text/plain": f"{title}: {state} {time.monotonic() - start:.0f} s"}, raw=True)

    def advance(steps: int) -> None:
        nonlocal done, shown
        with lock:
            done += steps
            if total and time.monotonic() - shown >= _SECONDS_BETWEEN_NOTEBOOK_UPDATES:
                shown, share = time.monotonic(), min(done / total, 1)
                bar = ("█" * round(share * _BAR_LENGTH)).ljust(_BAR_LENGTH, "░")
                show(f"{bar} {share:.0%},")

    try:
        yield advance
    except BaseException:
        show("stopped after")
        raise
    show("done in")
