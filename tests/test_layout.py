"""Each function and each folder stays small enough to have one job."""

import ast
from collections import Counter
from pathlib import Path

SOURCES = sorted((Path(__file__).parent.parent / "jax_oft").rglob("*.py"))


def test_no_function_body_is_over_80_lines():
    lengths = {
        f"{path.name}: {node.name}": node.end_lineno - node.body[0].lineno + 1
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
    }
    assert lengths and {name: length for name, length in lengths.items() if length > 80} == {}


def test_no_folder_has_more_than_16_files():
    assert max(Counter(path.parent for path in SOURCES).values()) <= 16
