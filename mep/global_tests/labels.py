"""Names for tests that stand side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from mep.global_tests.base import GlobalTest
from mep.global_tests.registry import TestLike, as_test

Tests = TestLike | Sequence[TestLike] | Mapping[str, TestLike]


def labelled(tests: Tests) -> dict[str, GlobalTest]:
    """Label tests by their names, or where two share one, by their options."""
    if isinstance(tests, Mapping):
        return {str(label): as_test(test) for label, test in tests.items()}
    found = [
        as_test(test) for test in (tests if isinstance(tests, Sequence) and not isinstance(tests, str) else [tests])
    ]
    if not found:
        raise ValueError("tests is empty. List at least one, or leave it out.")
    names = Counter(test.name for test in found)
    return {test.name if names[test.name] == 1 else repr(test): test for test in found}
