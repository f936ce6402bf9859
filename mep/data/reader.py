"""From a formula, a frame and endpoints to the arrays of each comparison."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mep.covariance.clusters import Clusters
from mep.covariance.layout import Layout
from mep.data import arms, formula
from mep.data.checks import check_arms, check_clusters
from mep.data.covariates import Covariates
from mep.data.table import Table
from mep.endpoints.base import Endpoint
from mep.endpoints.resolve import resolve_endpoints
from mep.errors import DataError, Notes, check_choice, counted, listing
from mep.estimators.gee import STRUCTURES, WorkingCorrelation, structure_named
from mep.estimators.outcome import Outcome
from mep.estimators.regression import Regression
from mep.numerics.arrays import Array
from mep.trial import Trial


@dataclass(frozen=True)
class Options:
    """The keywords of ``MultiEndpointTest``."""

    treatment: Hashable = None
    control: Any = None
    treated: Any = None
    better: str | Mapping[str, str] = "higher"
    missing: str = "available"
    groups: Any = None
    cov_struct: Any = "independence"
    strata: Any = None
    time: Hashable = None


def identify(table: Table, columns: Any, option: str) -> Array:
    """Give each combination of some columns' labels a number, for rows that must all have them."""
    codes = table.combinations(columns)
    if absent := int((codes < 0).sum()):
        raise DataError(
            f"{columns!r}, given as {option}=, is missing in {counted(absent, 'row')}. Fill it in, or drop those rows."
        )
    return codes


class Reader:
    """Settles, on the whole frame, what must not differ between arms or subgroups: kinds and control."""

    def __init__(self, table: Table, text: str, endpoints: Any, options: Options) -> None:
        self.table, self.options = table, options
        check_choice("missing", options.missing, ("available", "drop", "raise"))
        left, right = formula.sides(text)
        code, terms = arms.separate(table, formula.terms(right, table.names), options.treatment)
        if code is None and (options.control is not None or options.treated is not None):
            raise DataError("'~ 1' is the one-sample test, which has no arms. Put the arm in the formula.")
        self.arms = None if code is None else arms.read_arms(table, code, options.control, options.treated)
        self.endpoints = resolve_endpoints(table, left, endpoints, options.better)
        self.terms = [tuple(dict.fromkeys([*terms, *e._terms(table.names)])) for e in self.endpoints]
        for endpoint, own in zip(self.endpoints, self.terms, strict=True):
            if self.arms is not None:
                arms.check_no_interaction(table, own, self.arms.sources)
            elif own or not endpoint._one_sample:
                raise DataError(
                    f"The one-sample test takes continuous endpoints without covariates, and {endpoint.name!r} "
                    "is not one. Give paired differences, as mep.Continuous(column)."
                )
        self._structure = self._read_structure()

    def _read_structure(self) -> Any:
        options, structure = self.options, self.options.cov_struct
        if not hasattr(structure, "covariance_matrix_solve"):
            name = check_choice("cov_struct", structure, STRUCTURES)
            structure = None if name == "independence" else structure_named(name)
        if options.groups is None and (structure is not None or options.time is not None):
            raise DataError("cov_struct= and time= describe the rows of one subject or cluster. Pass groups= too.")
        ordered = {"Autoregressive", "Stationary", "Unstructured"} & {c.__name__ for c in type(structure).__mro__}
        if ordered and options.time is None:
            raise DataError("This cov_struct depends on the order of the visits. Name their column with time=.")
        return structure

    @property
    def treated_levels(self) -> list[Hashable]:
        return [None] if self.arms is None else [self.arms.column.levels[code] for code in self.arms.treated]

    def all_arms(self) -> tuple[Trial, Array]:
        """Build the trial of every listed arm, with a row of indicators for each."""
        assert self.arms is not None
        trial = self.trial(None)
        rows = np.asarray(self.arms.column.codes)[trial.layout.unit_ids]
        return trial, (rows == np.array(self.arms.treated)[:, None]).astype(float)

    def trial(self, comparison: int | None = 0, within: Array | None = None) -> Trial:
        """Build one comparison with control, or with None that of all treated arms together."""
        notes = Notes()
        table, treatment, labels, positions = self._select(comparison, within, notes)
        covariates = {terms: Covariates(table, terms) for terms in dict.fromkeys(self.terms)}
        arrays = [endpoint._read(table) for endpoint in self.endpoints]
        observed = self._observed(arrays, [covariates[terms] for terms in self.terms], treatment, notes)
        notes += [remark for endpoint in self.endpoints for remark in endpoint._remarks(table, treatment)]
        keep = np.logical_or.reduce(observed)
        rows = None if keep.all() else np.flatnonzero(keep)
        if rows is not None:
            table, treatment, positions = table.restricted(keep), treatment[rows], positions[rows]
            observed = [mask[rows] for mask in observed]
        for endpoint, mask in zip(self.endpoints, observed, strict=True):
            check_arms(endpoint.name, mask, treatment, labels)
        layout = self._layout(table, treatment, labels, positions)
        check_clusters([endpoint.name for endpoint in self.endpoints], observed, layout, notes)
        bases = {terms: own.basis(rows, one_sample=self.arms is None) for terms, own in covariates.items()}
        working = self._working(table, layout)
        outcomes, descriptions = [], []
        for endpoint, terms, mask in zip(self.endpoints, self.terms, observed, strict=True):
            own = {name: values if rows is None else values[rows] for name, values in arrays.pop(0).items()}
            endpoint._check(own, mask)
            outcome = endpoint._outcome(own, mask, bases[terms])
            outcomes.append(self._correlate(endpoint, outcome, working, treatment, notes))
            adjusted_for = tuple(":".join(term) for term in terms)
            descriptions.append(
                replace(endpoint._describe(), adjusted_for=adjusted_for, levels=endpoint._levels(table))
            )
        structure = self.options.cov_struct
        named = structure if isinstance(structure, str) else type(structure).__name__.lower()
        return Trial(outcomes, tuple(descriptions), layout, Notes([*notes, *self.table.notes]), named)

    def _select(
        self, comparison: int | None, within: Array | None, notes: Notes
    ) -> tuple[Table, Array, tuple[Hashable, ...], Array]:
        """Keep the two arms, and for now the rows without an arm, whose treatment is NaN."""
        keep = np.ones(len(self.table), dtype=bool) if within is None else within
        positions = np.arange(len(keep), dtype=np.min_scalar_type(len(keep)))
        if self.arms is None:
            return self.table.restricted(keep), np.ones(int(keep.sum())), ("all",), positions[keep]
        column, control = self.arms.column, self.arms.control
        treated = self.arms.treated if comparison is None else [self.arms.treated[comparison]]
        coding = np.full(len(column.levels) + 1, -1.0)
        coding[treated], coding[control], coding[-1] = 1, 0, np.nan
        treatment = coding[column.codes]
        if others := int((keep & (treatment == -1)).sum()):
            notes.add(f"Left out: {counted(others, 'row')} of other arms.")
        keep = keep & (treatment != -1)
        labels = column.levels[treated[0]], column.levels[control]
        return self.table.restricted(keep), treatment[keep], labels, positions[keep]

    def _observed(
        self,
        arrays: Sequence[dict[str, Array]],
        covariates: Sequence[Covariates],
        treatment: Array,
        notes: Notes,
    ) -> list[Array]:
        """Decide which rows each endpoint uses, and count every row that it does not."""
        has_arm = ~np.isnan(treatment)
        present = [~np.logical_or.reduce([np.isnan(values) for values in own.values()]) for own in arrays]
        any_present = np.logical_or.reduce(present)
        observed = [mask & own.usable & has_arm for mask, own in zip(present, covariates, strict=True)]
        if self.options.missing == "raise":
            self._refuse_missing(present, covariates, has_arm, has_arm | any_present)
        if empty := int((~has_arm & ~any_present).sum()):
            notes.add(f"Left out: {counted(empty, 'row')} with no arm and no endpoint.")
        if no_arm := int((~has_arm & any_present).sum()):
            notes.doubt(f"Left out: {counted(no_arm, 'row')} with outcomes but no arm.")
        if no_outcome := int((has_arm & ~any_present).sum()):
            notes.add(f"Left out: {counted(no_outcome, 'row')} with no endpoint observed.")
        for own in dict.fromkeys(covariates):
            lost = np.logical_or.reduce([m for m, c in zip(present, covariates, strict=True) if c is own])
            if count := int((lost := lost & has_arm & ~own.usable).sum()):
                names = listing(code for code, column in own.columns.items() if (column.missing & lost).any())
                say = notes.doubt if 4 * count > has_arm.sum() else notes.add
                say(f"Left out of the endpoints adjusted for {names}: {counted(count, 'row')} without it.")
        complete = np.logical_and.reduce(observed)
        if self.options.missing != "drop" and not complete.all():
            return observed
        if dropped := int((np.logical_or.reduce(observed) & ~complete).sum()):
            notes.add(f"Left out by missing='drop': {counted(dropped, 'incomplete row')}.")
        return [complete] * len(observed)

    def _refuse_missing(
        self, present: Sequence[Array], covariates: Sequence[Covariates], has_arm: Array, rows: Array
    ) -> None:
        gaps = {endpoint.name: ~mask for endpoint, mask in zip(self.endpoints, present, strict=True)}
        gaps |= {code: column.missing for own in covariates for code, column in own.columns.items()}
        if self.arms is not None:
            gaps[self.arms.column.name] = ~has_arm
        for name, gap in gaps.items():
            if count := int((gap & rows).sum()):
                raise DataError(
                    f"{name!r} is missing in {counted(count, 'row')}, and missing='raise'. "
                    "Use missing='available' for every observed value, or 'drop' for complete cases."
                )

    def _layout(self, table: Table, treatment: Array, labels: tuple[Hashable, ...], positions: Array) -> Layout:
        options = self.options
        strata = None if options.strata is None else identify(table, options.strata, "strata")
        if options.groups is None:
            return Layout(treatment, labels, None, strata, unit_ids=positions)
        unit_ids, codes = np.unique(identify(table, options.groups, "groups"), return_inverse=True)
        return Layout(treatment, labels, Clusters(codes), strata, unit_ids=unit_ids)

    def _working(self, table: Table, layout: Layout) -> WorkingCorrelation | None:
        if self._structure is None or layout.clusters is None:
            return None
        if self.options.time is None:
            return WorkingCorrelation(self._structure, layout.clusters.codes, None)
        identify(table, self.options.time, "time")
        column = table.column(self.options.time)
        order = column.codes if column.ordered else column.numbers("Use numbers, or an ordered categorical.")
        visits = np.unique(np.asarray(order), return_inverse=True)[1]
        if len(np.unique(layout.clusters.codes * (visits.max() + 1) + visits)) < len(visits):
            raise DataError(
                f"Some of {self.options.groups!r} have several rows at one value of {self.options.time!r}. "
                "Keep one row a visit, or use cov_struct='exchangeable' without time=."
            )
        return WorkingCorrelation(self._structure, layout.clusters.codes, visits)

    @staticmethod
    def _correlate(
        endpoint: Endpoint,
        outcome: Outcome,
        working: WorkingCorrelation | None,
        treatment: Array,
        notes: Notes,
    ) -> Outcome:
        if working is None:
            return outcome
        if not isinstance(outcome, Regression):
            notes.add(
                f"{endpoint.name!r} is no regression, so it takes no working correlation; its errors are by cluster."
            )
            return outcome
        try:
            return outcome.correlated(working, treatment)
        except DataError as error:
            raise DataError(f"Endpoint {endpoint.name!r} {error}") from error
