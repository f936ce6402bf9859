"""Rewrites the generated blocks of the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def rewrite(page, name, text):
    """Replace what stands between <!-- name --> and <!-- /name -->."""
    path = ROOT / page
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    content, count = block.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text(encoding="utf-8"))
    if count != 1:
        raise LookupError(f"{page} has no block named {name}")
    path.write_text(content, encoding="utf-8")
