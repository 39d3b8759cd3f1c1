"""Options that several subcommands take together, declared once as a dataclass."""

import dataclasses
import functools
import inspect
from collections.abc import Callable


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter in that parameter's place."""
    groups: dict[str, type] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        group = parameter.annotation
        if isinstance(group, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            flat += inspect.signature(group).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def call(**options: object) -> None:
        for name, group in groups.items():
            fields = dataclasses.fields(group)
            options[name] = group(**{f.name: options.pop(f.name) for f in fields})
        command(**options)

    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    return call
