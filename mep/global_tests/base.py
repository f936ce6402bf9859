"""The interface of a global test."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mep.estimates import Estimates
from mep.numerics.arrays import Array
from mep.numerics.distributions import directed
from mep.source import Description

ALTERNATIVES = ("benefit", "harm", "two-sided")


class GlobalTest:
    """The base of all global tests. Subclass it to write your own.

    Define `statistic`, and exact or permutation inference calibrates it. Define `pvalue` too if
    the statistic has an accurate reference distribution; it then becomes the default.

    Attributes
    ----------
    name : str
        What results call the test.
    directional : bool
        Whether a large statistic means benefit, rather than any difference.
    holds_level : bool
        Whether the one-sided test keeps its level when some endpoints are harmed and none
        benefits. Only then do summaries call a rejection a benefit without qualification.
    normal_theory : bool
        Whether the test pools the arms' covariances by default, on continuous endpoints.

    Examples
    --------
    >>> import numpy as np
    >>> class MedianZ(GlobalTest):
    ...     name = "median-z"
    ...     holds_level = True
    ...
    ...     def statistic(self, estimates):
    ...         return np.median(estimates.z, axis=-1)
    """

    name = "custom"
    directional = True
    holds_level = False
    normal_theory = False

    _title = ""
    _references: tuple[str, ...] = ()
    # What a one-sided rejection shows, if the test holds its level; {better} is "better" or "worse".
    _claim = "{treated} is {better} than {control} on at least one endpoint"
    _caveat = "It does not say on which, nor that no endpoint is {worse}."
    _two_sided_has_direction = True
    _ranks = False
    # Whether the formula takes too long to evaluate on thousands of simulated trials.
    _costly = False
    _needs_exact_conditions = False
    # The `adjusted_pvalues` method that equals closed testing with this test.
    _closure: str | None = None

    def statistic(self, estimates: Estimates) -> Array:
        """Compute the statistic, for every entry of a batch.

        Parameters
        ----------
        estimates : Estimates
            The effects and their covariance, with any leading batch axes.

        Returns
        -------
        ndarray
            Of the batch's shape. Larger is more evidence; NaN marks what cannot be computed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define statistic(estimates).")

    def pvalue(self, estimates: Estimates) -> Array:
        """Give the upper tail of `statistic` from a formula. Defining this is optional.

        Parameters
        ----------
        estimates : Estimates
            Its degrees of freedom are infinite under asymptotic inference.

        Returns
        -------
        ndarray
            Of the batch's shape.
        """
        raise NotImplementedError(f"{self._heading} has no formula for its p-value; resampling calibrates it.")

    def __str__(self) -> str:
        return self.name

    def _set(self, **attributes: Any) -> None:
        """Set what follows from the options of a frozen test."""
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    @property
    def _heading(self) -> str:
        return self._title or f"Global test {self.name!r}"

    @property
    def _alternatives(self) -> tuple[str, ...]:
        return ALTERNATIVES if self.directional else ("two-sided",)

    @property
    def _accurate(self) -> bool:
        """Whether the formula is good enough in small trials to be the default."""
        return self._has_formula(1)

    def _has_formula(self, k: int) -> bool:
        return type(self).pvalue is not GlobalTest.pvalue

    def _evidence(self, estimates: Estimates, alternative: str) -> Array:
        """Give what resampling calibrates: larger is more extreme under the alternative."""
        return self._by_side(self.statistic, np.maximum, estimates, alternative)

    def _reported(self, estimates: Estimates, alternative: str) -> Array:
        """Give the statistic of the results, which is positive for benefit."""
        evidence = self._evidence(estimates, alternative)
        if not self.directional or alternative == "benefit":
            return evidence
        for_benefit = alternative == "two-sided" and evidence == self.statistic(estimates)
        return np.where(for_benefit, evidence, -evidence)

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        return self._by_side(self.pvalue, lambda a, b: np.minimum(2 * np.minimum(a, b), 1), estimates, alternative)

    def _by_side(
        self,
        function: Callable[[Estimates], Array],
        both: Callable[..., Array],
        estimates: Estimates,
        alternative: str,
    ) -> Array:
        if not self.directional or alternative == "benefit":
            return function(estimates)
        harm = function(estimates._negated())
        return harm if alternative == "harm" else both(function(estimates), harm)

    def _df(self, estimates: Estimates, alternative: str) -> Array | None:
        """Give the (denominator) degrees of freedom of the formula."""
        return None

    def _law(self, k: int, df: float | None) -> str:
        """Name the formula's reference distribution."""
        return "the test's own formula"

    def _resampled(self) -> GlobalTest:
        """Give the test that this one amounts to when resampling calibrates its statistic."""
        return self

    def _holds_level(self, estimates: Estimates) -> bool:
        return self.holds_level and self.directional

    def _review(self, declared: Sequence[Description], analysed: Sequence[Description]) -> list[str]:
        """Refuse options that do not suit the endpoints' effects, and give notes on how they were read."""
        return []

    def _remarks(self, estimates: Estimates) -> list[str]:
        """Give notes on a single fit."""
        return []

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        """Give the power in closed form, from what the analysis is expected to see and the true covariance."""
        return None


class SignedTest(GlobalTest):
    """A test whose statistic changes sign with the effects."""

    def _evidence(self, estimates: Estimates, alternative: str) -> Array:
        return directed(self.statistic(estimates), alternative)

    def _reported(self, estimates: Estimates, alternative: str) -> Array:
        return self.statistic(estimates)

    def pvalue(self, estimates: Estimates) -> Array:
        return self._pvalue(estimates, "benefit")


@dataclass(frozen=True)
class FunctionTest(GlobalTest):
    """A plain function of the estimates, large for benefit."""

    function: Callable[[Estimates], Any]

    def __post_init__(self) -> None:
        self._set(name=getattr(self.function, "__name__", "custom").strip("<>"))

    def statistic(self, estimates: Estimates) -> Array:
        return np.asarray(self.function(estimates), dtype=float)


def t_law(df: float | None) -> str:
    """Name a t distribution."""
    return "normal" if df is None or np.isinf(df) else f"t on {df:.1f} df"
