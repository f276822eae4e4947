"""A progress bar, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from zibayes.context import is_quiet

Advance = Callable[[int], None]  # is told how many more steps are done


@contextmanager
def progress_bar(description: str, total: int, shown: bool, transient: bool = False) -> Iterator[Advance]:
    """A `transient` bar is wiped when the work ends."""
    if not shown or is_quiet():
        yield lambda steps: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=transient) as bar:
        yield partial(bar.advance, bar.add_task(description, total=total))
