"""A document as HTML, LaTeX, Markdown or CSV. In each, the user's text stays text."""

from __future__ import annotations

import csv
import html
import io
import re

from mep.report.document import Document, Grid

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "\u2212": "-",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεκλμρστχΔ",
            [
                "alpha",
                "beta",
                "gamma",
                "delta",
                "epsilon",
                "kappa",
                "lambda",
                "mu",
                "rho",
                "sigma",
                "tau",
                "chi",
                "Delta",
            ],
            strict=True,
        )
    },
}


def _one_line(text: str) -> str:
    return " ".join(text.split())


def html_grid(grid: Grid) -> str:
    """Write one table."""

    def row(cells: list[str], tag: str) -> str:
        sides = ("left" if side == "l" else "right" for side in grid.align)
        inner = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "\n".join(row(cells, "td") for cells in grid.rows)
    return (
        f'<table>\n<caption style="text-align:left;caption-side:top">{html.escape(grid.title)}</caption>\n'
        f"<thead>{row(grid.header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )


def as_html(document: Document) -> str:
    """Write a fragment for a notebook or a page. Its classes keep MathJax away from dollar signs."""
    facts = "\n".join(
        f'<tr><th style="text-align:left">{html.escape(label)}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in document.facts
    )
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in document.notes)
    parts = [
        '<div class="mep-summary tex2jax_ignore mathjax_ignore">',
        f"<h3>{html.escape(document.title)}</h3>",
        f"<table>\n{facts}\n</table>",
        f"<p><strong>{html.escape(document.conclusion)}</strong></p>" * bool(document.conclusion),
        *map(html_grid, document.grids),
        f"<p>Notes</p><ol>{notes}</ol>" * bool(notes),
        "</div>",
    ]
    return "\n".join(filter(None, parts))


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text)).replace("--", "-{}-")
    return escaped.replace(r"\_", r"\_\allowbreak{}") if len(max(text.split(), key=len, default="")) > 24 else escaped


def as_latex(document: Document) -> str:
    """Write a fragment that needs no package."""

    def tabular(columns: str, rows: list[list[str]], head: int) -> str:
        lines = [" & ".join(map(_latex, row)) + r" \tabularnewline" for row in rows]
        lines[head:head] = [r"\hline"] * bool(head)
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])

    parts = [rf"\noindent\textbf{{{_latex(document.title)}}}"]
    parts.append("\\noindent\n" + tabular(r"@{}lp{0.75\linewidth}@{}", [list(fact) for fact in document.facts], 0))
    parts += [rf"\noindent {_latex(document.conclusion)}"] * bool(document.conclusion)
    for grid in document.grids:
        longest = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]
        columns = "".join(
            r"p{0.22\linewidth}" if size > 18 and side == "l" else side
            for size, side in zip(longest, grid.align, strict=True)
        )
        table = tabular(f"@{{}}{columns}@{{}}", [grid.header, *grid.rows], 1)
        parts.append(
            f"\\noindent {_latex(grid.title)}\\par\\nopagebreak\\smallskip\n"
            f"\\noindent{{\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}%\n{table}}}"
        )
    if document.notes:
        items = "\n".join(rf"\item {_latex(note)}" for note in document.notes)
        parts.append(f"\\begin{{enumerate}}\\footnotesize\n{items}\n\\end{{enumerate}}")
    return "\n\n\\medskip\n".join(parts) + "\n"


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|$#~!])", r"\\\1", html.escape(_one_line(text), quote=False))
    return re.sub(r"^(\d*)([-+.)]) ", r"\1\\\2 ", text)


def as_markdown(document: Document) -> str:
    """Write Markdown with pipe tables."""
    parts = [f"### {_markdown(document.title)}"]
    parts.append("\n".join(f"- **{_markdown(label)}:** {_markdown(text)}" for label, text in document.facts))
    parts.append(_markdown(document.conclusion))
    for grid in document.grids:
        rule = [":--" if side == "l" else "--:" for side in grid.align]
        rows = [list(map(_markdown, grid.header)), rule, *(list(map(_markdown, row)) for row in grid.rows)]
        parts += [f"**{_markdown(grid.title)}**", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    parts.append("\n".join(f"{number}. {_markdown(note)}" for number, note in enumerate(document.notes, 1)))
    return "\n\n".join(filter(None, parts)) + "\n"


def _csv(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    is_number = re.fullmatch(r"-\d+\.?\d*(e[+-]\d+)?", text)
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") and not is_number else text


def as_csv(document: Document) -> str:
    """Write the parts one under the other, with empty lines between them."""
    rows = [
        [document.title],
        *map(list, document.facts),
        *[["Conclusion", document.conclusion]] * bool(document.conclusion),
    ]
    for grid in document.grids:
        rows += [[], [grid.title], grid.header, *grid.rows]
    rows += [[]] * bool(document.notes) + [[f"Note {number}", note] for number, note in enumerate(document.notes, 1)]
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([_csv(_one_line(cell)) for cell in row] for row in rows)
    return buffer.getvalue()
