"""A subcommand's --help: its options in groups, with no Python types among them."""

import inspect
from typing import TYPE_CHECKING

from typer.core import TyperCommand

if TYPE_CHECKING:
    from typer._click import Context, HelpFormatter

_WIDEST_NAME = 24


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: "Context") -> list[str]:
        arguments = [p for p in self.params if p.param_type_name == "argument"]
        named = (p.metavar if p.required else f"[{p.metavar}]" for p in arguments)
        return [*map(str, named), "[OPTIONS]"]

    def format_help(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for param in self.get_params(ctx):
            group, name, text = "Arguments", param.metavar, getattr(param, "help", "")
            if param.param_type_name == "option":
                group = getattr(param, "rich_help_panel", None) or "Options"
                name = f"{', '.join(sorted(param.opts, key=len))} {name or ''}"
            if param.default not in (None, False):
                text += f" Default: {param.default}."
            groups.setdefault(group, []).append((str(name).strip(), text))
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        formatter.write_text(inspect.cleandoc(self.help or ""))
        for group, rows in groups.items():
            with formatter.section(group):
                formatter.write_dl(rows, col_max=_WIDEST_NAME)
