"""The results of several arms, or of several subgroups."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mep.errors import listing
from mep.inference.across_arms import Omnibus
from mep.inference.settings import Request
from mep.report import frames, page, plots
from mep.report.analyses import Member, collection_document
from mep.report.document import Document, joined, p_phrase
from mep.report.shown import Shown
from mep.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResultsCollection(Shown, Mapping[Hashable, Results]):
    """Results by treated arm, by subgroup, or by both. It reads like a dictionary of `Results`.

    Global p-values are adjusted across arms, and not across subgroups.

    Attributes
    ----------
    errors : dict
        The reason, for each subgroup that could not be fitted.
    omnibus : object or None
        For `AveragePower` on several arms, the determinant test that no arm differs from
        control, with ``statistic``, ``pvalue`` and ``mc_error``.
    """

    def __init__(
        self,
        members: Mapping[Hashable, Member],
        key_names: Sequence[Hashable],
        request: Request,
        across: str,
        notes: Sequence[str],
        omnibus: Omnibus | None = None,
    ) -> None:
        self._members, self._key_names, self._request = dict(members), list(key_names), request
        self._across, self._notes, self.omnibus = across, list(notes), omnibus
        self._results = {key: Results(m.analysis) for key, m in members.items() if m.analysis is not None}
        self.errors = {key: member.error for key, member in members.items() if member.analysis is None}

    def __getitem__(self, key: Hashable) -> Results:
        if key not in self._results:
            reason = (
                f"could not be fitted: {self.errors[key]}" if key in self.errors else f"is not among {listing(self)}"
            )
            raise KeyError(f"{key!r} {reason}")
        return self._results[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each global test.

        Returns
        -------
        DataFrame
            With several arms, ``pvalue_adjusted`` is adjusted across them and decides
            ``reject``. A subgroup that could not be fitted has its reason under ``error``.
        """
        rows = []
        for member in self._members.values():
            row = {"test": self._request.test.name, "statistic": np.nan, "df": np.nan, "pvalue": np.nan}
            row |= {"pvalue_adjusted": member.adjusted} if self._across else {}
            row |= {"reject": False} if member.analysis is None else frames.global_row(member.analysis)
            rows.append(row | {"error": member.error})
        keys = list(self._members)
        several = len(self._key_names) > 1
        index = (
            pd.MultiIndex.from_tuples(keys, names=self._key_names)
            if several
            else pd.Index(keys, name=self._key_names[0])
        )
        return pd.DataFrame(rows, index=index).astype(
            {"df": float} | ({"pvalue_adjusted": float} if self._across else {})
        )

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Stack each result's `Results.summary_frame`; its p-values are not adjusted across arms."""
        parts = {key: result.summary_frame(alpha) for key, result in self.items()}
        return pd.concat(parts, names=self._key_names) if parts else pd.DataFrame()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the forest plots one under the other. It takes and returns axes like `Results.plot`."""
        return plots.forest(list(self._members.values()), plots.Canvas(ax))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> Path:
        """Write one self-contained HTML file, with an overview and a section for each result.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.
        title : str, optional
            Its heading; by default, the name of the test.

        Returns
        -------
        pathlib.Path
        """
        overview = self._document()
        overview.grids = overview.grids[:1]
        rejected = [
            m.label for m, reject in zip(self._members.values(), self.to_frame()["reject"], strict=True) if reject
        ]
        overview.conclusion = (
            f"The global test rejects for {joined(rejected)}"
            if rejected
            else "The global test rejects in no comparison"
        ) + ". Each section below says what that does and does not show."
        failed = [f"{member.label}: {member.error}" for member in self._members.values() if member.error]
        overview.notes = [*self._notes, *failed]
        sections = [page.analysis_section(m.analysis, m.label) for m in self._members.values() if m.analysis]
        return page.write(path, title or overview.title, [page.Section(overview), *sections], self._request.seed)

    def _document(self) -> Document:
        document = collection_document(
            list(self._members.values()), self._request.test._heading, self._across, self._notes
        )
        if (omnibus := self.omnibus) is not None:
            text = f"determinant {omnibus.statistic:.4f}, exact {p_phrase(omnibus.pvalue, self._request.alpha)}"
            document.facts.append(("All arms", f"{text} (Monte Carlo error {omnibus.mc_error:.2g})"))
        return document

    def __repr__(self) -> str:
        frame = self.to_frame()
        shown = frame[[column for column in ("statistic", "pvalue", "pvalue_adjusted", "reject") if column in frame]]
        failed = "".join(f"\n{key!r} could not be fitted: {error}" for key, error in self.errors.items())
        return f"<ResultsCollection: {self._request.test.name}>\n{shown}{failed}"
