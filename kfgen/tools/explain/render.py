"""An explanation as plain text, Markdown or a LaTeX document."""

import re
import textwrap
from collections.abc import Mapping, Sequence

import sympy as sp

from kfgen.tools.explain.document import (
    Block,
    Definitions,
    Document,
    Facts,
    Formulas,
    Value,
)
from kfgen.tools.explain.layout import WIDTH, Entries, Grid, Multiple, laid_out
from kfgen.tools.explain.notation import (
    as_latex,
    as_text,
    latex_formula,
    latex_lines,
    latex_name,
    latex_words,
)
from kfgen.tools.wording import printable

_BREAK = " \\\\\n&\\quad "


class Text:
    def __init__(self, encoding: str) -> None:
        self.encoding = encoding

    def document(self, document: Document) -> str:
        parts = [self.heading(document.title, 1)]
        for title, blocks in document.sections.items():
            parts += [self.heading(title, 2), *map(self.block, blocks)]
        return "\n\n".join(parts) + "\n"

    def block(self, block: Block) -> str:
        if isinstance(block, Formulas):
            sides = (line.split(" = ", 1) for line in block.lines)
            return self.equations(
                [(self.formula(a), self.formula(b)) for a, b in sides]
            )
        if isinstance(block, Definitions):
            return self.equations(
                [(self.expression(a), self.expression(b)) for a, b in block.pairs]
            )
        if isinstance(block, Facts):
            return self.facts(block.by_label)
        return self.value(block) if isinstance(block, Value) else self.paragraph(block)

    def value(self, value: Value) -> str:
        layout = laid_out(value)
        if isinstance(layout, Grid):
            cells = [list(map(self.expression, row)) for row in layout.rows]
            if len(cells) == len(cells[0]) == 1:
                return self.equations([(self.formula(value.name), cells[0][0])])
            return self.grid(value.name, cells)
        if isinstance(layout, Multiple):
            factor = "" if layout.factor == 1 else f"{self.expression(layout.factor)} "
            return self.equations([(self.formula(value.name), f"{factor}I")])
        if isinstance(layout, Entries):
            entries = [
                (self.entry(value.name, place), self.expression(entry))
                for place, entry in layout.by_place
            ]
            remark = layout.remark and "\n\n" + self.paragraph(layout.remark)
            return self.equations(entries) + remark
        return self.paragraph(layout)

    def words(self, text: str) -> str:
        return printable(text, self.encoding)

    def formula(self, text: str) -> str:
        return text

    def expression(self, expression: sp.Expr) -> str:
        return self.words(as_text(expression))

    def entry(self, name: str, place: Sequence[str]) -> str:
        return self.words(f"{name}[{', '.join(place)}]")

    def heading(self, title: str, level: int) -> str:
        return f"{title}\n{'=-'[level - 1] * len(title)}"

    def paragraph(self, text: str) -> str:
        return _hanging("", self.words(text))

    def facts(self, facts: Mapping[str, str]) -> str:
        width = max(len(self.words(label)) for label in facts)
        return "\n".join(
            _hanging(f"  {self.words(label):{width}}  ", self.words(fact))
            for label, fact in facts.items()
        )

    def equations(self, sides: Sequence[tuple[str, str]]) -> str:
        width = max(len(left) for left, _ in sides)
        return "\n".join(_hanging(f"  {a:{width}} = ", b) for a, b in sides)

    def grid(self, name: str, cells: list[list[str]]) -> str:
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rows = (f"[ {'  '.join(map(str.rjust, row, widths))} ]" for row in cells)
        head = f"  {name} = "
        return head + f"\n{' ' * len(head)}".join(rows)


def _hanging(head: str, text: str) -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=head,
        subsequent_indent=" " * min(len(head), WIDTH // 3),
        break_on_hyphens=False,
    )


class _Typeset(Text):
    """The mathematics that Markdown and LaTeX share."""

    def formula(self, text: str) -> str:
        return latex_formula(text)

    def expression(self, expression: sp.Expr) -> str:
        return as_latex(expression)

    def entry(self, name: str, place: Sequence[str]) -> str:
        return f"{self.formula(name)}[{', '.join(map(latex_name, place))}]"

    def grid(self, name: str, cells: list[list[str]]) -> str:
        # An array, since bmatrix stops at ten columns.
        rows = " \\\\\n".join(" & ".join(row) for row in cells)
        array = f"\\begin{{array}}{{{'c' * len(cells[0])}}}\n{rows}\n\\end{{array}}"
        return self.equations([(self.formula(name), rf"\left[{array}\right]")])

    def aligned(self, environment: str, sides: Sequence[tuple[str, str]]) -> str:
        rows = " \\\\\n".join(f"{a} &= {_BREAK.join(latex_lines(b))}" for a, b in sides)
        return f"\\begin{{{environment}}}\n{rows}\n\\end{{{environment}}}"


class Markdown(_Typeset):
    def words(self, text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", super().words(text))

    def heading(self, title: str, level: int) -> str:
        return f"{'#' * level} {self.words(title)}"

    def paragraph(self, text: str) -> str:
        return self.words(text)

    def facts(self, facts: Mapping[str, str]) -> str:
        return "\n".join(
            f"- **{self.words(label)}:** {self.words(fact)}"
            for label, fact in facts.items()
        )

    def equations(self, sides: Sequence[tuple[str, str]]) -> str:
        # On one line: a row that began with "- " would start a list.
        return "$$\n" + self.aligned("aligned", sides).replace("\n", " ") + "\n$$"


class Latex(_Typeset):
    PREAMBLE = (
        r"\documentclass{article}",
        r"\usepackage{amsmath,amssymb}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\setlength{\parindent}{0pt}",
        r"\setlength{\parskip}{1ex}",
        r"\allowdisplaybreaks",
        r"\begin{document}",
    )

    def document(self, document: Document) -> str:
        return "\n".join(
            [*self.PREAMBLE, super().document(document), "\\end{document}\n"]
        )

    def words(self, text: str) -> str:
        return latex_words(text)

    def heading(self, title: str, level: int) -> str:
        return rf"\{'sub' * (level - 1)}section*{{{self.words(title)}}}"

    def facts(self, facts: Mapping[str, str]) -> str:
        items = (
            rf"\item[{{{self.words(label)}}}] {self.words(fact)}"
            for label, fact in facts.items()
        )
        return "\n".join([r"\begin{description}", *items, r"\end{description}"])

    def equations(self, sides: Sequence[tuple[str, str]]) -> str:
        return self.aligned("align*", sides)


RENDERERS = {"text": Text, "markdown": Markdown, "latex": Latex}
