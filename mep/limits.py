"""Sizes past which mep refuses at once, before it would exhaust memory or time."""

from mep.errors import DataError

MAX_ENDPOINTS = 1000
MAX_DESIGN_COLUMNS = 1000
MAX_DESIGN_CELLS = 500_000_000
MAX_CLOSED = 20
MAX_CLOSED_RESAMPLED = 16
MAX_CORRELATED_ROWS = 5000
MAX_PLANNED_SIZE = 1e10


def check_endpoints(count: int) -> None:
    """Refuse an analysis of no endpoints, or of too many."""
    if not count:
        raise DataError("There are no endpoints. Name at least one.")
    if count > MAX_ENDPOINTS:
        raise DataError(f"There are {count:,} endpoints, and the limit is {MAX_ENDPOINTS:,}. Analyse fewer.")
