"""The rules of the source tree that the import contracts cannot state."""

import ast
import graphlib
import re
from pathlib import Path

import grimp

import oximal as ox

ROOT = Path(ox.__file__).parent


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("oximal", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100  # it raises on a circle


def test_no_package_is_named_like_a_public_function():
    assert not {path.stem for path in ROOT.iterdir()} & set(ox.__all__)


def test_no_package_reaches_into_anothers_private_attributes():
    defined, reached = {}, []
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined.setdefault(node.name, set()).add(package)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined.setdefault(node.target.id, set()).add(package)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if isinstance(node.ctx, ast.Store):
                    defined.setdefault(node.attr, set()).add(package)
                elif ast.unparse(node.value) != "self":
                    reached.append((package, node.attr, path.name))
    assert [use for use in reached if use[0] not in defined.get(use[1], {use[0]})] == []


def test_the_files_that_the_manual_names_exist():
    pages = [ROOT.parent / "docs" / f"{page}.md" for page in ("architecture", "method", "papers")]
    named = {name for page in pages for name in re.findall(r"`([a-z_]+/[\w/]*(?:\.py)?)`", page.read_text("utf-8"))}
    assert len(named) > 30
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT.parent / name).exists())] == []
