"""One meaning for one name."""

import ast
from collections import defaultdict

from tests.helpers.shared import ROOT

SOURCES = ("peakshift", "service", "agent", "coordinator", "tools")


def test_no_two_public_classes_share_a_name():
    files = defaultdict(list)
    for path in (path for folder in SOURCES for path in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files[node.name].append(str(path.relative_to(ROOT)))
    assert len(files) > 100
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def test_no_field_hides_a_type_that_its_class_uses():
    """Python 3.14 evaluates annotations late, and then finds the field in `date: date`."""
    hidden = {}
    for path in (path for folder in SOURCES for path in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(path.read_text("utf-8")).body:
            body = node.body if isinstance(node, ast.ClassDef) else []
            fields = [each for each in body if isinstance(each, ast.AnnAssign)]
            parts = (part for field in fields for part in ast.walk(field.annotation))
            types = {part.id for part in parts if isinstance(part, ast.Name)}
            if both := types & {field.target.id for field in fields}:
                hidden[node.name] = both
    assert hidden == {}
