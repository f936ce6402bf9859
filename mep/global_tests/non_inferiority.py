"""Superiority overall, with non-inferiority on every endpoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mep.errors import DataError
from mep.estimates import Estimates, PerEndpoint, per_endpoint
from mep.global_tests.base import GlobalTest
from mep.global_tests.intersection_union import IntersectionUnion
from mep.global_tests.registry import TestLike, as_test
from mep.numerics.arrays import Array
from mep.source import Description


@dataclass(frozen=True)
class SuperiorityNonInferiority(IntersectionUnion):
    """Benefit on some endpoint, and no endpoint worse by its margin or more.

    The p-value is the largest of the global test's and of each endpoint's against its margin.
    The statistic is the global test's.

    Parameters
    ----------
    margins : float, sequence of float or mapping
        The harm to rule out on each endpoint, 0 or more, in the units of ``params``: for a
        hazard ratio of 1.3, give ``log(1.3)``.
    test : str or GlobalTest
        The test of superiority. It must keep its level when endpoints are harmed, as the linear
        tests with positive weights, max-t and `PerlmanWu` do.

    References
    ----------
    Bloch, Lai and Tubert-Bitter (2001), Biometrics 57, 1039-1047. Perlman and Wu (2004),
    Biometrics 60, 276-280.

    Examples
    --------
    >>> SuperiorityNonInferiority({"sbp": 2, "dbp": 1}, test="max-t").name
    'superiority-non-inferiority'
    """

    margins: float | PerEndpoint
    test: TestLike = "wei-lachin"

    name = "superiority-non-inferiority"
    holds_level = True
    _claim = "{treated} is better than {control} on at least one endpoint, and on none worse by its margin or more"
    _caveat = ""

    def __post_init__(self) -> None:
        test = as_test(self.test)
        if not (test.holds_level and test.directional) or isinstance(test, IntersectionUnion):
            raise ValueError(
                f"{test.name!r} cannot test superiority here: it must hold its level when endpoints are harmed. "
                "Use 'wei-lachin', 'obrien-ols', 'max-t' or mep.PerlmanWu()."
            )
        self._set(
            _superiority=test,
            _title=f"Test of superiority with non-inferiority; superiority by {test._heading}",
            _references=("bloch", *test._references),
            normal_theory=test.normal_theory,
            _ranks=test._ranks,
            _needs_exact_conditions=test._needs_exact_conditions,
        )

    @property
    def _inner(self) -> GlobalTest:
        assert self._superiority is not None
        return self._superiority

    @property
    def _alternatives(self) -> tuple[str, ...]:
        return ("benefit",)

    @property
    def _accurate(self) -> bool:
        return self._inner._accurate

    def _has_formula(self, k: int) -> bool:
        return self._inner._has_formula(k)

    def _margins(self, estimates: Estimates) -> Array:
        return self._read(estimates.names)[estimates._index]

    def _read(self, names: Sequence[str]) -> Array:
        margins = per_endpoint(self.margins, tuple(names), "margins", scalar=True)
        if (margins < 0).any():
            raise DataError("margins must be 0 or more: each is the size of a harm, whichever direction is better.")
        return margins

    def statistic(self, estimates: Estimates) -> Array:
        return self._inner.statistic(estimates)

    def pvalue(self, estimates: Estimates) -> Array:
        return np.maximum(self._inner.pvalue(estimates), self._worst(estimates, estimates, "benefit"))

    def _df(self, estimates: Estimates, alternative: str) -> Array | None:
        return self._inner._df(estimates, alternative)

    def _law(self, k: int, df: float | None) -> str:
        return self._inner._law(k, df)

    def _remarks(self, estimates: Estimates) -> list[str]:
        if not self._inner._holds_level(estimates):
            raise DataError("Superiority with non-inferiority needs a test without negative weights. Change them.")
        return []

    def _review(self, declared: Sequence[Description], analysed: Sequence[Description]) -> list[str]:
        shown = []
        for before, after, margin in zip(declared, analysed, self._read([d.name for d in declared]), strict=True):
            bounded = before.effect in ("risk difference", "Mann-Whitney")
            if margin and not bounded and before.effect != after.effect:
                raise DataError(
                    f"The margin of {before.name!r} is on its {before.effect}, which the rank-sum test does not "
                    "estimate. Use another test, or make it Ordinal and give a margin on the Mann-Whitney difference."
                )
            if bounded and margin >= 1:
                raise DataError(
                    f"The margin of {before.name!r} is {margin:g}, but its effect ({before.effect}) lies between -1 "
                    "and 1, so no harm could exceed it. Give it on that scale: 0.1 for 10 points in 100."
                )
            worst = -before.sign * margin + 0.0
            with np.errstate(over="ignore"):
                shown.append(f"{before.name}, {before.effect} {np.exp(worst) if before.is_ratio else worst:.4g}")
        return [f"The non-inferiority margins rule out these effects, or worse: {'; '.join(shown)}."]
