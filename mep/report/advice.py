"""Notes that a look at the fitted data suggests."""

from __future__ import annotations

import numpy as np
from scipy import special

from mep.analysis import Analysis
from mep.errors import listing
from mep.estimators.projection import Allocation
from mep.estimators.skewness import imbalance, skewness
from mep.global_tests.linear import LinearTest
from mep.inference.settings import unequal
from mep.report.frames import nobs
from mep.trial import Trial

# Where docs/validation.md finds that approximate p-values start to fail.
_FEW_EVENTS = 5
_SMALL_ARM = 10
_UNEVEN_CLUSTERS = 1.5
_SKEW = 0.06
_SPREAD_LEVEL = 0.005
_ASYMPTOTIC_ARM = 50
_ROWS_PER_COLUMN = 5
_SUBJECTS_PER_ENDPOINT = 5


def notes(analysis: Analysis) -> list[str]:
    """Give all the notes of an analysis."""
    found = [*analysis.source.notes, *analysis.notes, *_negative_correlations(analysis)]
    if isinstance(trial := analysis.source, Trial):
        if not all(outcome.observed.all() for outcome in trial.outcomes):
            found.append(
                f"Each endpoint uses every {trial.unit} that has it. That is valid if, given the arm and the "
                "covariates, being missing is unrelated to the outcome."
            )
        changed = np.abs(analysis.tested.z - analysis.wald.z) > 1e-9
        if changed.any():
            found.append(
                f"For {listing(np.array(trial.names)[changed])}, p-values use a variance that holds better under "
                "no effect than the one behind the intervals, so the two can disagree near the boundary."
            )
        ranked = np.array([description.effect == "Mann-Whitney" for description in trial.descriptions])
        if (apart := ranked & (np.abs(np.abs(analysis.wald.benefit) - 1) < 1e-12)).any():
            found.append(
                f"The arms do not overlap on {listing(np.array(trial.names)[apart], 3)}, so the standard error is "
                "that of the least possible overlap, and only inference='permutation' gives a reliable p-value."
            )
        found += _unequal_spreads(analysis, trial)
        if _cluster_sizes_differ(trial):
            found.append(
                "The p-values may be too small, because clusters are few, and larger in one arm than in the other. "
                "If they are so by design, inference='permutation' is no cure, and can be worse: treat a p-value "
                "near the level as inconclusive."
            )
        elif weaknesses := _weaknesses(analysis, trial):
            found.append(f"The p-values may be too small, because {' and '.join(weaknesses)}. {_cure(trial)}")
    return [str(note) for note in dict.fromkeys(found)]


def _cure(trial: Trial) -> str:
    if trial.layout.one_sample:
        return "With symmetric differences, inference='permutation' is exact; with skewed ones, transform them."
    return "Check them with inference='permutation', which is exact when the treatment changes nothing."


def _negative_correlations(analysis: Analysis) -> list[str]:
    corr, names = analysis.wald.corr, analysis.source.names
    rows, columns = np.triu_indices(len(names), 1)
    values = corr[rows, columns]
    beyond_noise = max(0.1, min(2 / np.sqrt(nobs(analysis) or 100), 0.5))
    worst = [i for i in np.argsort(values) if values[i] < -beyond_noise]
    if not worst or not analysis.test.directional:
        return []
    pairs = "; ".join(f"{names[rows[i]]!r} and {names[columns[i]]!r} ({values[i]:.2f})" for i in worst[:3])
    more = f"; and {len(worst) - 3} more pairs" * (len(worst) > 3)
    return [
        f"Once oriented so that positive is good, some endpoints correlate negatively: {pairs}{more}. Check better=."
    ]


def _unequal_spreads(analysis: Analysis, trial: Trial) -> list[str]:
    """Point out variances that clearly differ under a pooled covariance, unless equal arms protect the test."""
    layout, sizes = trial.layout, trial.arm_sizes
    assert sizes is not None
    protected = isinstance(analysis.test, LinearTest) and not unequal(sizes)
    if analysis.settings.cov_type != "pooled" or layout.one_sample or protected:
        return []
    allocation, members, df = Allocation(layout.treatment), layout.members(layout.treatment), analysis.wald.arm_df
    with np.errstate(all="ignore"):
        squares = [outcome.fit(allocation).residual ** 2 for outcome in trial.outcomes]
        treated, control = np.array([[own @ arm for own in squares] for arm in members]) / df
        larger = special.fdtrc(*df, treated / control)
    differs = np.minimum(larger, 1 - larger) < _SPREAD_LEVEL / len(squares)
    if not differs.any():
        return []
    return [
        f"The arms' variances differ on {listing(np.array(trial.names)[differs], 3)}, and this analysis pools them, "
        "so its p-value may be too small. Check it with cov_type='HC2'."
    ]


def _cluster_sizes_differ(trial: Trial) -> bool:
    layout = trial.layout
    if layout.clusters is None or layout.one_sample:
        return False
    share = layout.treated_share(layout.treatment)
    arms = [layout.clusters.sizes[share == arm] for arm in (0, 1)]
    if not 0 < min(map(len, arms)) < _SMALL_ARM:
        return False
    smaller, larger = sorted(sizes.mean() for sizes in arms)
    return bool(larger > _UNEVEN_CLUSTERS * smaller)


def _weaknesses(analysis: Analysis, trial: Trial) -> list[str]:
    settings, layout, test = analysis.settings, trial.layout, analysis.test
    if settings.inference == "permutation":
        return []
    members = layout.members(layout.treatment)[: len(trial.arms)]
    smallest, found = min(np.diag(counts).min() for counts in trial.counts), []
    events = [(name, outcome.events()) for name, outcome in zip(trial.names, trial.outcomes, strict=True)]
    rare = [
        name
        for name, marks in events
        if marks is not None and min((marks & arm).sum() for arm in members) < _FEW_EVENTS
    ]
    if rare:
        found.append(f"an arm has fewer than {_FEW_EVENTS} events (or non-events) on {listing(rare, 3)}")
    if layout.clusters is None and abs(_skew_of_sum(trial)) > _SKEW:
        found.append("the outcomes are skewed" + " and the arms differ in size" * (not layout.one_sample))
    if settings.inference == "exact":
        return found
    if settings.inference == "asymptotic" and smallest < _ASYMPTOTIC_ARM:
        found.append(f"inference is asymptotic with only {smallest} {trial.unit}s in an arm")
    elif not analysis.tested.pooled and layout.clusters is None:
        if smallest < _SMALL_ARM:
            found.append(f"an endpoint has only {smallest} subjects in an arm")
        elif (
            not isinstance(test, LinearTest) and test.normal_theory and smallest < _SUBJECTS_PER_ENDPOINT * len(events)
        ):
            found.append("the covariance of so many endpoints is poorly estimated")
    elif layout.clusters is not None and smallest < _SMALL_ARM:
        units = np.diag(trial.counts[0]).max(), np.diag(trial.counts[-1]).max()
        if max(units) > _UNEVEN_CLUSTERS * min(units) or not isinstance(test, LinearTest):
            found.append(f"an arm has only {smallest} clusters")
    for name, outcome in zip(trial.names, trial.outcomes, strict=True):
        marks, columns = outcome.events(), len(outcome.basis.rows)
        information = (outcome.observed if marks is None else marks).sum()
        if not analysis.tested.pooled and columns > 2 and information < _ROWS_PER_COLUMN * columns:
            found.append(f"{name!r} has many covariates for its size")
            break
    return found


def _skew_of_sum(trial: Trial) -> float:
    """Estimate the skewness of the summed z statistics, over the endpoints that have no guard against it."""
    layout, allocation = trial.layout, Allocation(trial.layout.treatment)
    total, alone = np.zeros(len(layout.treatment)), [0.0]
    for outcome, sign in zip(trial.outcomes, trial.signs, strict=True):
        if not outcome.has_guard:
            with np.errstate(all="ignore"):
                residual = outcome.fit(allocation).residual
            total += sign * residual / np.sqrt(residual @ residual)
            alone.append(float(skewness(residual, outcome.observed.sum())))
    if len(alone) == 1 or not total.any():
        return 0.0
    assert trial.arm_sizes is not None
    skew = max(abs(float(skewness(total, len(total)))), float(np.abs(alone[1:]).mean()))
    # A sample's skewness is noisy, so count only what is beyond its standard error.
    skew = max(skew - np.sqrt(6 / len(total)), 0)
    return skew * float(len(total) ** -0.5 if layout.one_sample else imbalance(*trial.arm_sizes))
