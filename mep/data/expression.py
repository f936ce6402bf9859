"""What a formula's Python code does with its variables, read from its syntax."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from mep.numerics.arrays import Array

_COMPARING = ("between", "eq", "ge", "gt", "isin", "le", "lt", "map", "ne", "replace")
_UNCHANGING = ("astype", "fillna", "to_numpy", "values")
_FILLING = ("combine_first", "fillna")
_TESTING = ("isna", "isnan", "isnull", "nan_to_num", "notna", "notnull")


@dataclass(frozen=True)
class Usage:
    """The variables of a piece of code, and how it uses each."""

    tree: ast.expr
    variables: tuple[str, ...]
    # The code of what each variable is compared with.
    compared: Mapping[str, tuple[str, ...]]
    # Variables with text methods, and those that stand beside &, |, ^ or ~.
    as_text: frozenset[str]
    logical: frozenset[str]
    # The text constants, other than names in Q() and fillers.
    words: frozenset[str | bytes]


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
    inner = node.func if isinstance(node, ast.Call) else node
    if isinstance(inner, ast.Attribute) and inner.attr in _UNCHANGING:
        return _subject(inner.value)
    return _variables(node) if isinstance(node, ast.Name) or _called(node) == "Q" else []


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARING:
        return [node.func.value, *node.args[: 1 if node.func.attr == "replace" else None]]
    return []


def _words(node: ast.AST) -> set[str | bytes]:
    if isinstance(node, ast.Constant):
        return {node.value} if isinstance(node.value, (str, bytes)) else set()
    skip = isinstance(node, ast.Call) and _called(node) in ("Q", "astype", "fillna")
    parts = [node.func] if skip and isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return set().union(*map(_words, parts))


@lru_cache(maxsize=256)
def usage(code: str) -> Usage | None:
    """Read an expression; None if it is not Python."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    compared: dict[str, tuple[str, ...]] = {}
    as_text: set[str] = set()
    logical: set[str] = set()
    for node in ast.walk(tree):
        for operand in (operands := _operands(node)):
            for name in _subject(operand):
                compared[name] = (*compared.get(name, ()), *(ast.unparse(o) for o in operands if o is not operand))
        if isinstance(node, ast.Attribute) and node.attr in ("str", "cat"):
            as_text.update(_variables(node))
        if isinstance(getattr(node, "op", None), (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)):
            logical.update(name for side in ast.iter_child_nodes(node) for name in _subject(side))
    own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}  # of a lambda, or a comprehension
    own |= {name for node in ast.walk(tree) if isinstance(node, ast.comprehension) for name in _variables(node.target)}
    variables = tuple(name for name in dict.fromkeys(_variables(tree)) if name not in own)
    return Usage(tree, variables, compared, frozenset(as_text), frozenset(logical), frozenset(_words(tree)))


def missing_rows(tree: ast.AST, gaps: Mapping[str, Array], holds: Callable[[str], Array]) -> Array:
    """Mark the rows whose result rests on a missing value: Python itself finds NaN > 60 false.

    ``gaps`` marks each variable's missing rows, and ``holds`` evaluates a condition.
    """

    def either(*nodes: ast.AST) -> Array:
        return reduce(np.logical_or, map(visit, nodes), np.zeros((), dtype=bool))

    def visit(node: ast.AST) -> Array:
        name = _called(node)
        if isinstance(node, ast.Name) or name == "Q":
            return gaps.get("".join(_variables(node)), either())
        if name in _TESTING:
            return either()
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.BitAnd, ast.BitOr)):
            absent = either(node.left, node.right)
            for side in (node.left, node.right):  # as in x.notna() & (x > 0), a test for missing values may settle it
                if any(_called(part) in _TESTING for part in ast.walk(side)):
                    absent = absent & (visit(side) | (holds(ast.unparse(side)) == isinstance(node.op, ast.BitAnd)))
            return absent
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            given = [node.func.value, *node.args, *(keyword.value for keyword in node.keywords)]
            if name in _FILLING:
                return visit(given[0]) & either(*given[1:])
            if name in ("where", "mask") and len(given) in (3, 4):
                condition, a, b = given[1:] if len(given) == 4 else (given[1], given[0], given[2])
                return visit(condition) | np.where(
                    holds(ast.unparse(condition)) == (name == "where"), visit(a), visit(b)
                )
        return either(*ast.iter_child_nodes(node))

    return visit(tree)
