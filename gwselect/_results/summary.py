"""A summary in its text, HTML and LaTeX forms."""

import html
import re
import sys
import textwrap
from dataclasses import dataclass

import pandas as pd

from gwselect._description import Cell, Table
from gwselect._errors import check_choice
from gwselect._files.streams import encodable
from gwselect._findings import Finding

WIDTH = 80
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """The summary of a fit. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> summary = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y")).summary()
    >>> summary.as_html().startswith("<div")
    True
    """

    _title: str
    _facts: list[tuple[str, str]]
    _tables: list[Table]
    _findings: list[Finding]

    @property
    def _notes(self) -> list[str]:
        return list(map(str, self._findings))

    @property
    def _printed(self) -> list[Table]:
        return [table for table in self._tables if table.printed]

    def __repr__(self) -> str:
        """The text, which `print` can always write: what stdout cannot encode is escaped."""
        return encodable(self.as_text(), sys.stdout)

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table by its title, with its numbers unrounded; a percentage is a share of 1."""
        return {table.title: _frame(table) for table in self._tables}

    def to_frame(self, table: str | None = None) -> pd.DataFrame:
        """Return one of the `tables`: by default that of the local coefficients.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> summary = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y")).summary()
        >>> list(summary.to_frame())
        ['Min.', '1st Qu.', 'Median', '3rd Qu.', 'Max.', 'Global', 'Selected']
        >>> list(summary.to_frame("Fit"))
        ['Local', 'Global']
        """
        tables = self.tables
        if table is None:
            table = next(title for title in tables if title.startswith("Local coefficients"))
        check_choice("table", table, list(tables))
        return tables[table]

    def as_text(self) -> str:
        """Return plain text within 80 columns."""
        indent = max(len(name) for name, _ in self._facts) + 2
        facts = [wrapped(f"{name}:".ljust(indent), value) for name, value in self._facts]
        blocks = [self._title, "\n".join(facts), *map(_text_table, self._printed)]
        if self._notes:
            blocks.append("\n".join(["Notes:", *(wrapped("- ", note) for note in self._notes)]))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        """Return an HTML fragment."""

        def row(cells: tuple[str, ...], tag: str = "td", side: str = "right") -> str:
            name, *rest = map(html.escape, cells)
            others = "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell in rest)
            return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'

        parts = [f"<h4>{html.escape(self._title)}</h4>", "<table>"]
        parts += [*(row(fact, side="left") for fact in self._facts), "</table>"]
        for table in self._printed:
            parts.append(f"<table><caption>{html.escape(table.title)}</caption>")
            parts += [row(("", *table.header), "th"), *map(row, table.rows), "</table>"]
        parts += ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in self._notes), "</ul>"]
        # The classes keep a notebook's MathJax from reading dollar signs in names.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX that needs no packages."""

        def row(cells: tuple[str, ...]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        def tabular(columns: str, lines: list[str]) -> str:
            return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])

        blocks = [rf"\textbf{{{_latex(self._title)}}}"]
        blocks.append(tabular(r"lp{0.75\linewidth}", list(map(row, self._facts))))
        for table in self._printed:
            head = [r"\hline", row(("", *table.header)), r"\hline"]
            lines = [*head, *map(row, table.rows), r"\hline"]
            blocks += [
                rf"\textbf{{{_latex(table.title)}}}",
                tabular("l" + "r" * len(table.header), lines),
            ]
        blocks += map(_latex, self._notes)
        return "\n\n".join(rf"\medskip\noindent {block}" for block in blocks) + "\n"


def _frame(table: Table) -> pd.DataFrame:
    rows = [[c.value if isinstance(c, Cell) else c for c in cells] for _, *cells in table.rows]
    return pd.DataFrame(rows, [row[0] for row in table.rows], list(table.header))


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _printable(text))


def wrapped(lead: str, text: str) -> str:
    return textwrap.fill(
        _printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


def _text_table(table: Table) -> str:
    rows = [("", *table.header), *table.rows]
    widths = [max(len(row[j]) for row in rows) for j in range(1, len(rows[0]))]
    longest = max(len(row[0]) for row in rows)
    gap = 2 if longest + sum(widths) + 2 * len(widths) <= WIDTH else 1
    room = min(longest, WIDTH - sum(widths) - gap * len(widths))
    lines = [f"{table.title}:"]
    for name, *cells in rows:
        if len(name) > room:
            lines.append(wrapped("", name))
        numbers = "".join(
            cell.rjust(width + gap) for cell, width in zip(cells, widths, strict=True)
        )
        lines.append((_printable(name) if len(name) <= room else "").ljust(room) + numbers.rstrip())
    return "\n".join(lines)
