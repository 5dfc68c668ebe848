"""The imports run as doc/architecture.rst says. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skminmax

ROOT = Path(skminmax.__file__).parent
SOLVER = "skminmax._solver"
# From the top. A part of the solver may import only itself and the lines below its own.
LAYERS = [
    ["__init__", "choice"],
    ["problems", "exact", "stochastic"],
    ["framework", "protocols", "qp"],
    ["budget", "cuts", "domain", "tangents"],
    ["constraints", "settings"],
    ["bounds"],
    ["tolerances"],
    ["data"],
    ["native"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def name_of(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


FILES = {name_of(path): path for kind in ("*.py", "*.pyi") for path in ROOT.rglob(kind)}


def imports_of(module):
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in FILES else base


IMPORTS = {module: set(imports_of(module)) for module in FILES}


def is_in(module, package):
    return f"{module}.".startswith(f"{package}.")


def edges_from(package):
    edges = [(a, b) for a in FILES if is_in(a, package) for b in IMPORTS[a]]
    assert edges
    return edges


def part_of(module):
    return (module.split(".")[2:] or ["__init__"])[0]


def test_there_is_no_circle():
    order = list(TopologicalSorter(IMPORTS).static_order())  # raises at a circle, and names it
    assert order.index(SOLVER) < order.index("skminmax")


def test_the_layers_name_every_part_of_the_solver():
    assert {part_of(module) for module in FILES if is_in(module, SOLVER)} == set(DEPTH)


def test_imports_in_the_solver_run_downwards():
    edges = [(a, b) for a, b in edges_from(SOLVER) if is_in(b, SOLVER)]
    across = [(a, b) for a, b in edges if part_of(a) != part_of(b)]
    assert [(a, b) for a, b in across if DEPTH[part_of(a)] >= DEPTH[part_of(b)]] == []


@pytest.mark.parametrize("method", ["qp", "framework", "budget", "settings"])
def test_problems_know_no_method(method):
    assert [e for e in edges_from(f"{SOLVER}.problems") if is_in(e[1], f"{SOLVER}.{method}")] == []


def test_the_solver_knows_no_estimator():
    outside = [(a, b) for a, b in edges_from(SOLVER) if not is_in(b, SOLVER)]
    assert [(a, b) for a, b in outside if is_in(b, "skminmax") or is_in(b, "sklearn")] == []


def test_what_the_entry_points_share_knows_none_of_them():
    own = [(a, b) for a, b in edges_from("skminmax._common") if is_in(b, "skminmax")]
    allowed = "skminmax._common", SOLVER, "skminmax.exceptions"
    assert [(a, b) for a, b in own if not any(is_in(b, package) for package in allowed)] == []


def test_only_the_public_parts_of_other_packages_are_used():
    foreign = [(a, b) for a, b in edges_from("skminmax") if not is_in(b, "skminmax")]
    assert [(a, b) for a, b in foreign if "._" in b] == []
