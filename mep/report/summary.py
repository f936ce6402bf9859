"""A statsmodels ``Summary`` that renders a document. It is imported on first use, as statsmodels is slow to load."""

from __future__ import annotations

from dataclasses import replace

from statsmodels.iolib import summary, table

from mep.report import markup, plain
from mep.report.document import Document


class Summary(summary.Summary):
    """A summary as text, HTML, LaTeX, CSV or Markdown."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.tables = [table.SimpleTable([list(fact) for fact in document.facts], title=document.title)]
        self.tables += [table.SimpleTable(grid.rows, grid.header, title=grid.title) for grid in document.grids]

    @property
    def _whole(self) -> Document:
        return replace(self._document, notes=[*self._document.notes, *(self.extra_txt or "").splitlines()])

    def as_text(self) -> str:
        """Give plain text, at most 80 columns wide."""
        return plain.as_text(self._whole)

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return markup.as_html(self._whole)

    def as_latex(self) -> str:
        """Give a LaTeX fragment that needs no package."""
        return markup.as_latex(self._whole)

    def as_csv(self) -> str:
        """Give the tables as CSV, with the figures rounded as in the text."""
        return markup.as_csv(self._whole)

    def as_markdown(self) -> str:
        """Give Markdown with pipe tables."""
        return markup.as_markdown(self._whole)

    def __repr__(self) -> str:
        return self.as_text()
