import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import mep
from tests.manual import interface

PACKAGE = Path(mep.__file__).parent


def test_the_public_signatures_are_pinned():
    pinned = Path(__file__).with_name("public_interface.txt").read_text(encoding="utf-8").splitlines()
    assert [name + call for name, call, _ in interface()] == pinned


def test_every_public_callable_has_a_docstring():
    assert [name for name, call, docstring in interface() if call and not docstring] == []


def test_imports_have_no_cycles():
    graph = {}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        imports = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        graph[module] = {
            target for node in imports for name in node.names for target in (node.module, f"{node.module}.{name.name}")
        }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("mep.estimates") < order.index("mep.model")


def test_slow_and_optional_packages_load_on_first_use():
    code = "import sys, mep; print(*{'statsmodels', 'matplotlib', 'jinja2', 'joblib', 'tqdm'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""
