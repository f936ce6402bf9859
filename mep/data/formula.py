"""The grammar of formulas: endpoints on the left, patsy's terms on the right."""

from __future__ import annotations

import ast
import contextlib
import itertools
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy

from mep.errors import DataError

Term = tuple[str, ...]

_COMPARING = ("between", "eq", "ge", "gt", "isin", "le", "lt", "map", "ne", "replace")
_FILLING = ("combine_first", "fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def unquoted(code: str) -> str:
    """Blank out what stands in quotes, keeping every position."""
    return _QUOTED.sub(lambda match: "_" * len(match.group()), code)


def _top_level(code: str) -> str:
    """Blank out what stands in quotes or brackets, keeping every position."""
    depth, kept = 0, []
    for character in unquoted(code):
        depth += character in "([{"
        kept.append("_" if depth else character)
        depth -= character in ")]}"
    return "".join(kept)


def _split(code: str, separator: str) -> list[str]:
    cuts = [-1, *(i for i, character in enumerate(_top_level(code)) if character == separator), len(code)]
    return [code[start + 1 : stop].strip() for start, stop in itertools.pairwise(cuts)]


def check_single(code: str) -> None:
    """Refuse arithmetic outside I(): patsy would read ``post - pre`` as ``post``."""
    bare = _top_level(code)
    if re.search(r"[-+*/:]", bare) or (code.startswith("(") and not bare.strip("_")):
        raise DataError(
            f"{code!r} is not a column, and a formula does not read its operators as arithmetic. "
            f"Write I({code}) to compute it, or Q({code!r}) for a column of that name."
        )


def sides(formula: str) -> tuple[list[str], str]:
    """Give the endpoints on the left of a formula, and its right-hand side."""
    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be a string such as '~ arm + age', not a {type(formula).__name__}. "
            "It comes before the data."
        )
    *left, right = _split(formula, "~")
    endpoints = _split(left[0], "+") if left and left[0] else []
    if len(left) > 1 or not right or not all(endpoints):
        raise DataError(f"The formula {formula!r} cannot be read. Write it as 'sbp + dbp ~ arm + age'.")
    return endpoints, right


def terms(right: str, columns: Collection[Hashable]) -> tuple[Term, ...]:
    """Give the terms of a right-hand side as they are written, without the intercept."""
    pieces = _split(right, "+")
    if all(piece in columns for piece in pieces):  # also names that Python could not parse
        return tuple(dict.fromkeys((piece,) for piece in pieces))
    names = {quoted(piece): piece for piece in pieces if piece in columns}
    parsed = _patsy_terms(" + ".join(quoted(piece) if piece in columns else piece for piece in pieces))
    return tuple(tuple(names.get(code, code) for code in term) for term in parsed)


@lru_cache(maxsize=256)
def _patsy_terms(right: str) -> tuple[Term, ...]:
    try:
        description = patsy.ModelDesc.from_formula(right)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DataError(f"The formula {right!r} cannot be read: {error}") from None
    if patsy.INTERCEPT not in description.rhs_termlist or description.lhs_termlist:
        raise DataError(f"{right!r} must be a sum of terms that keeps the intercept. Remove '0 +', '- 1' or '~'.")
    return tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist if term.factors)


def quoted(name: Hashable) -> str:
    """Write a column's name as an expression must."""
    return name if isinstance(name, str) and name.isidentifier() else f"Q({name!r})"


@dataclass(frozen=True)
class Usage:
    """What a piece of Python code refers to."""

    variables: tuple[str, ...]
    # The constants that each variable is compared with.
    compared: Mapping[str, tuple[Any, ...]]
    # Variables that are treated as text, and those whose missing values the code handles itself.
    as_text: frozenset[str]
    filled: frozenset[str]


def _called(node: ast.AST) -> str:
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


def _variables(tree: ast.AST) -> list[str]:
    if isinstance(tree, ast.Name):
        return [tree.id]
    if isinstance(tree, ast.Call) and _called(tree) == "Q":
        return [str(node.value) for node in tree.args if isinstance(node, ast.Constant)]
    function = tree.func if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None
    return [name for node in ast.iter_child_nodes(tree) if node is not function for name in _variables(node)]


def _subject(node: ast.AST) -> list[str]:
    """Name the variable whose values a node gives as they are, if there is one."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "fillna":
        return _subject(node.func.value)
    return _variables(node) if isinstance(node, ast.Name) or _called(node) == "Q" else []


def _constants(node: ast.AST) -> list[Any]:
    parts = node.keys if isinstance(node, ast.Dict) else getattr(node, "elts", [node])
    found = []
    for part in filter(None, parts):
        with contextlib.suppress(ValueError, TypeError):
            found.append(ast.literal_eval(part))
    return [value for value in found if isinstance(value, (str, bytes, int, float))]


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARING:
        return [node.func.value, *node.args[: 1 if node.func.attr == "replace" else None]]
    return []


@lru_cache(maxsize=256)
def usage(code: str) -> Usage | None:
    """Find the variables in an expression, and what it does with them; None if it is not Python."""
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError):
        return None
    compared: dict[str, tuple[Any, ...]] = {}
    as_text, filled = set(), set()
    for node in ast.walk(tree):
        operands = _operands(node)
        constants = [value for operand in operands for value in _constants(operand)]
        for name in (name for operand in operands for name in _subject(operand)):
            compared[name] = (*compared.get(name, ()), *constants)
        if isinstance(node, ast.Attribute) and node.attr in ("str", "cat"):
            as_text.update(_variables(node))
        if _called(node) in _FILLING:
            filled.update(_variables(node))
    return Usage(tuple(dict.fromkeys(_variables(tree))), compared, frozenset(as_text), frozenset(filled))
