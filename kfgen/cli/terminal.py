"""Notes and signs of progress. They go to standard error, to keep results apart."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

# rich is imported only to draw, which spares a piped command its time.
if TYPE_CHECKING:
    from rich.console import Console


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, highlight=False, markup=False)


@contextlib.contextmanager
def spinner(subject: str) -> Iterator[Callable[[str], None]]:
    """On a terminal, show that work goes on. Yields a function to say which."""
    if not sys.stderr.isatty():
        yield lambda doing: None
        return
    from rich.markup import escape

    with console(stderr=True).status(escape(subject)) as status:
        yield lambda doing: status.update(escape(f"{subject}: {doing}"))


def tell(notes: Iterable[str], kind: str = "note") -> None:
    for note in notes:
        print(f"{getattr(note, 'kind', kind)}: {note}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar(doing: str) -> Iterator[Callable[[float], None]]:
    """On a terminal, show a bar. Yields a function that takes the share done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    import rich.progress

    screen = console(stderr=True)
    with rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=screen,
        transient=True,
        redirect_stdout=False,
        disable=not screen.is_interactive,
    ) as bar:
        task = bar.add_task(doing, total=None)
        yield lambda done: bar.update(task, total=1.0, completed=done)
