"""The summaries that results print, and show in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Report(NamedTuple):
    """A title, a table and some notes. Any of them may be empty."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Format it as text, with the first column aligned left and the others right."""
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for label, *cells in table
        ]
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        """Format it as HTML, escaped, and marked so that a notebook reads no `$` as mathematics."""

        def tagged(tag: str, *texts: str) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        rows = "".join(f"<tr>{tagged('th', a)}{tagged('td', *b)}</tr>" for a, *b in self.rows)
        head = f"<thead><tr>{tagged('th', *self.header)}</tr></thead>"
        table = f"<table>{head}<tbody>{rows}</tbody></table>" if rows else ""
        title = f"<p>{tagged('b', self.title)}</p>" if self.title else ""
        notes = tagged("p", *self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{notes}</div>'


class Reported:
    """A result that shows its report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
