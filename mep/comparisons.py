"""Runs one test on every arm against control, and in every subgroup."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mep.analysis import Analysis
from mep.collection import ResultsCollection
from mep.data.arms import is_several
from mep.data.reader import Reader
from mep.data.table import NoColumn
from mep.errors import DataError, Doubt, Notes, announce, counted
from mep.global_tests.average_power import AveragePower
from mep.inference.across_arms import adjust_across_arms, determinant_test
from mep.inference.settings import Request
from mep.numerics.arrays import Array
from mep.report.analyses import Member
from mep.source import Source
from mep.trial import Trial


@dataclass
class Comparisons:
    """The data of each treated arm against control."""

    sources: Sequence[Source]
    # The arm column's name, when the result is to be a collection.
    arm_column: str | None = None
    all_arms: tuple[Trial, Array] | None = None

    @classmethod
    def read(cls, reader: Reader, within: Array | None = None) -> Comparisons:
        trials = [reader.trial(i, within) for i in range(len(reader.treated_levels))]
        if reader.arms is None or not is_several(reader.options.treated):
            return cls(trials)
        exact = within is None and all(trial.traits.exact_obstacle is None for trial in trials)
        return cls(trials, reader.arms.column.name, reader.all_arms() if exact else None)

    def members(self, request: Request) -> tuple[list[Member], str]:
        """Run the test on each arm; also name the adjustment across them."""
        analyses = [Analysis(source, request) for source in self.sources]
        if self.arm_column is None:
            return [Member("", analyses[0])], ""
        adjusted, across = adjust_across_arms(analyses)
        for analysis, pvalue in zip(analyses, adjusted, strict=True):
            analysis.across_arms = float(pvalue)
            analysis.notes.add(
                f"This is one of {counted(len(analyses), 'arm')} compared with control. The conclusion uses the global "
                f"p-value adjusted across them, by {across}; the endpoints' p-values are not adjusted across arms."
            )
        return [Member(str(a.source.arms[0]), a) for a in analyses], across

    def collect(self, request: Request) -> ResultsCollection:
        members, across = self.members(request)
        notes, omnibus = Notes(), None
        if isinstance(request.test, AveragePower):
            try:
                if self.all_arms is None:
                    raise DataError("it needs complete continuous endpoints with one design and no clusters")
                omnibus = determinant_test(*self.all_arms, request.test, request)
            except DataError as error:
                notes.add(f"There is no determinant test of all arms at once: {error}.")
        announce(note for member in members if member.analysis for note in member.analysis.notes)
        keyed = {source.arms[0]: member for source, member in zip(self.sources, members, strict=True)}
        return ResultsCollection(keyed, [self.arm_column], request, across, notes, omnibus)


def _subgroups(reader: Reader, by: list[Hashable], notes: Notes) -> list[tuple[tuple[Hashable, ...], Array]]:
    columns = [reader.table.column(name).labels() for name in by]
    codes = reader.table.combinations(by)
    if absent := int((codes < 0).sum()):
        notes.add(f"Left out: {counted(absent, 'row')} in no subgroup.")
    found, first = np.unique(codes, return_index=True)
    if len(found) > max(len(codes) // 4, 1) or absent == len(codes):
        raise DataError(f"by={by!r} makes {int((found >= 0).sum())} subgroups of {len(codes)} rows. Use fewer.")

    def order(row: int) -> list[Any]:
        levels = [(c.categorical, np.asarray(c.codes)[row], c.levels[np.asarray(c.codes)[row]]) for c in columns]
        return [code if categorical else (isinstance(level, str), level) for categorical, code, level in levels]

    rows = sorted(first[found >= 0], key=order)
    return [(tuple(c.levels[np.asarray(c.codes)[row]] for c in columns), codes == codes[row]) for row in rows]


def by_subgroup(reader: Reader, by: Any, request: Request) -> ResultsCollection:
    """Analyse each subgroup on its own; one that fails is recorded, and the others still run."""
    by = list(by) if isinstance(by, (list, tuple)) else [by]
    if not by:
        raise ValueError("by= is an empty list. Name a column, or leave it out.")
    notes, members, across = Notes(), {}, ""
    several = reader.arms is not None and is_several(reader.options.treated)
    for values, rows in _subgroups(reader, by, notes):
        label = ", ".join(f"{name} = {value}" for name, value in zip(by, values, strict=True))
        try:
            found, across = Comparisons.read(reader, rows).members(request)
        except NoColumn:
            raise
        except DataError as error:
            found = [Member(str(level) * several, None, str(error)) for level in reader.treated_levels]
            announce([Doubt(f"Subgroup {label} could not be fitted: {error}")])
        for level, member in zip(reader.treated_levels, found, strict=True):
            member.label = f"{label}, {member.label}" if several else label
            key = (*values, *[level] * several)
            members[key if len(key) > 1 else key[0]] = member
    analyses = [member.analysis for member in members.values() if member.analysis]
    announce(note for analysis in analyses for note in (*analysis.source.notes, *analysis.notes))
    notes.add(
        "The p-values are not adjusted across subgroups. A rejection in one subgroup and not in another does not "
        "show that their effects differ."
    )
    names = [*by, *([reader.arms.column.name] if several and reader.arms else [])]
    return ResultsCollection(members, names, request, across or "Holm's method" * several, notes)
