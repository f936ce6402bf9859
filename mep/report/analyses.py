"""The summary of one analysis, and of a collection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mep.analysis import Analysis
from mep.errors import counted
from mep.global_tests.linear import LinearTest
from mep.report import advice, frames, words
from mep.report.document import Document, Grid, figures, joined, p_phrase, p_text
from mep.source import Description
from mep.trial import Trial


@dataclass
class Member:
    """One entry of a collection: an analysis, or the reason why there is none."""

    label: str
    analysis: Analysis | None
    error: str = ""

    @property
    def adjusted(self) -> float | None:
        return None if self.analysis is None else self.analysis.across_arms


def interval_texts(row: pd.Series) -> tuple[str, str]:
    """Write an estimate and its interval."""
    values = row["estimate"], row["lower"], row["upper"]
    if 0 < values[1] < values[2] / 100:  # a wide interval for a ratio needs digits at both ends
        estimate, lower, upper = (figures(value)[0] for value in values)
    else:
        estimate, lower, upper = figures(*values, scale=values[2] - values[1])
    return estimate, f"({lower}, {upper})"


def _arm_texts(description: Description, values: Sequence[float], error: float) -> list[str]:
    if description.levels:
        return [
            " / ".join(dict.fromkeys(description.levels[int(side(v))] for side in (np.floor, np.ceil))) for v in values
        ]
    if description.summary == "proportion":
        return [f"{100 * value:.1f}%" for value in values]
    if description.summary in ("events", "median"):
        return [f"{value:.7g}" for value in values]
    return figures(*values, scale=None if description.is_ratio else 4 * error)


def _arm_facts(analysis: Analysis) -> list[tuple[str, str]]:
    source = analysis.source
    if not isinstance(source, Trial):
        total = frames.nobs(analysis)
        return [("Data", "a table of estimates" + (f", from {total:,} subjects" if total else ""))]
    layout, facts = source.layout, []
    for role, arm, rows in zip(("Treated", "Control"), source.arms, layout.members(layout.treatment), strict=False):
        size = counted(int((layout.per_unit(rows) > 0).sum()), source.unit)
        size += f", {counted(int(rows.sum()), 'row')}" * (layout.clusters is not None)
        facts.append(("Sample", size) if layout.one_sample else (role, f"{arm} ({size})"))
    return facts


def _adjustment(descriptions: Sequence[Description]) -> list[tuple[str, str]]:
    common = [term for term in descriptions[0].adjusted_for if all(term in d.adjusted_for for d in descriptions)]
    own = {d.name: [term for term in d.adjusted_for if term not in common] for d in descriptions}
    parts = [", ".join(common), *(f"{joined(terms)} for {name}" for name, terms in own.items() if terms)]
    return [("Covariates", "; ".join(filter(None, parts)))] * any(parts)


def _linear_facts(analysis: Analysis) -> list[tuple[str, str]]:
    test, alpha = analysis.test, analysis.settings.alpha
    facts: list[tuple[str, str]] = []
    if not isinstance(test, LinearTest) or analysis.tested.k == 1:
        return facts
    if (mean := frames.mean_effect(analysis, alpha)) is not None:
        estimate, interval = interval_texts(mean)
        facts.append(("Mean benefit", f"{estimate} {mean.name}, {100 * (1 - alpha):g}% interval {interval}"))
    shares = test._weights(analysis.tested) * (1 if test._raw else analysis.tested.se)
    if np.ptp(shares) > 1e-9 * np.abs(shares).max():
        pairs = ", ".join(
            f"{name} {w:.2f}" for name, w in zip(analysis.source.names, shares / abs(shares.sum()), strict=True)
        )
        facts.append(("Weights", f"{pairs} (on the {'raw effects' if test._raw else 'z statistics'})"))
    return facts


def _grids(analysis: Analysis) -> list[Grid]:
    source, alpha = analysis.source, analysis.settings.alpha
    frame = frames.endpoint_frame(analysis, alpha)
    arms = [arm for arm in ("treated", "control") if arm in frame]
    described, effects = [], []
    for description, (name, row) in zip(source.descriptions, frame.iterrows(), strict=True):
        described.append([str(name), row["kind"], row["better"]])
        if arms:
            described[-1] += [" / ".join(str(row[f"n_{arm}"]) for arm in arms), row["summary"]]
            described[-1] += _arm_texts(description, [row[arm] for arm in arms], row["std_err"])
        pvalues = [p_text(row[column], alpha) for column in ("pvalue", "pvalue_holm")]
        effects.append([str(name), row["effect"], *interval_texts(row), *pvalues])
    more = [[], ["n", "Summary", "Value"], ["n (T / C)", "Summary", "Treated", "Control"]][len(arms)]
    title = "Endpoints" + ", unadjusted" * bool(arms) + "; n counts clusters" * (source.unit == "cluster")
    sides = "two-sided" if analysis.alternative == "two-sided" else f"one-sided, for {analysis.alternative}"
    against = "Means against zero" if len(source.arms) == 1 else "Effects, treated against control"
    header = ["Endpoint", "Effect", "Estimate", f"{100 * (1 - alpha):g}% interval", "p", "Holm p"]
    return [
        Grid(title, ["Endpoint", "Kind", "Better", *more], described, "lllrlrr"[: 3 + len(more)]),
        Grid(f"{against}; p-values are {sides}", header, effects, "llrrrr"),
    ]


def result_line(analysis: Analysis) -> str:
    """Give the statistic and the p-value."""
    statistic = f"{analysis.statistic:.3f}" if 0.01 < abs(analysis.statistic) < 1e6 else f"{analysis.statistic:.3g}"
    pvalue = p_phrase(analysis.pvalue, analysis.settings.alpha)
    return f"statistic {statistic}, {words.sidedness(analysis.alternative)} {pvalue}"


def analysis_document(analysis: Analysis) -> Document:
    """Summarise one analysis."""
    facts = [
        *_arm_facts(analysis),
        *_adjustment(analysis.source.descriptions),
        ("Hypothesis", words.hypothesis(analysis)),
        ("Covariance", words.covariance(analysis)),
        ("Inference", words.reference(analysis)),
        ("Global test", result_line(analysis)),
        *_linear_facts(analysis),
    ]
    conclusion = words.conclusion(analysis)
    return Document(analysis.test._heading, facts, conclusion, _grids(analysis), advice.notes(analysis))


def collection_document(members: Sequence[Member], title: str, across: str, notes: Sequence[str]) -> Document:
    """Summarise the global tests of a collection; ``across`` names the adjustment across arms, if any."""
    fitted = [(member, member.analysis) for member in members if member.analysis is not None]
    facts = [("Comparisons", f"{len(members)}, of which {len(members) - len(fitted)} could not be fitted")]
    if fitted:
        first = fitted[0][1]
        sides = words.sidedness(first.alternative) + f", for {first.alternative}" * (first.alternative != "two-sided")
        facts = facts * (len(fitted) < len(members)) + [
            *([("Control", str(first.source.arms[1]))] if len(first.source.arms) > 1 else []),
            *([] if across or len(first.source.arms) == 1 else [("Treated", str(first.source.arms[0]))]),
            ("Endpoints", ", ".join(f"{d.name} ({d.better} is better)" for d in first.source.descriptions)),
            *_adjustment(first.source.descriptions),
            ("Hypothesis", f"{sides}, at level {first.settings.alpha:g}"),
            *([("Across arms", f"p-values are adjusted by {across}")] if across else []),
        ]
    rows, own = [], {}  # type: ignore[var-annotated]
    for member in members:
        if (analysis := member.analysis) is None:
            rows.append([member.label, "", "", "", *[""] * bool(across), "not fitted"])
            own.setdefault(member.error, []).append(member.label)
            continue
        alpha = analysis.settings.alpha
        pvalues = [analysis.pvalue, *([] if member.adjusted is None else [member.adjusted])]
        verdict = "yes" if pvalues[-1] <= alpha else "no"
        rows.append(
            [
                member.label,
                str(frames.nobs(analysis)),
                f"{analysis.statistic:.3f}",
                *(p_text(p, alpha) for p in pvalues),
                verdict,
            ]
        )
        for note in advice.notes(analysis):
            own.setdefault(note, []).append(member.label)
    header = ["Comparison", "n", "Statistic", "p", *["Adjusted p"] * bool(across), "Rejects"]
    grids = [Grid("Global tests", header, rows, "l" + "r" * (len(header) - 1))]
    for member, analysis in fitted:
        effects = _grids(analysis)[1]
        grids.append(
            Grid(
                f"{member.label}. {words.conclusion(analysis)} {effects.title}.",
                effects.header,
                effects.rows,
                effects.align,
            )
        )
    shared = [note if len(labels) == len(members) else f"{joined(labels)}: {note}" for note, labels in own.items()]
    return Document(title, facts, "", grids, [*map(str, notes), *shared])
