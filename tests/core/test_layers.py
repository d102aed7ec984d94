"""The import rules of docs/architecture.md, read from the source: imports in functions and for types count too."""

import ast
import graphlib
from collections import defaultdict

import pytest

from tests.support import ROOT

BELOW_RESULTS = {"checks", "report", "components", "data", "numerics"}
BELOW_SPECIFICATIONS = {"dependence", "results", "backend", *BELOW_RESULTS}
ALLOWED = {
    "errors": set(),
    "conventions": set(),
    "progress": set(),
    "numerics": set(),
    "data/read": set(),
    "data/formula": {"data/read"},
    "data/weights": {"data/read", "numerics"},
    "data": {"numerics"},
    "components": {"data", "numerics"},
    "backend": {"components", "data", "numerics"},
    "report": {"data", "numerics"},
    "checks": {"report", "components", "data", "numerics"},
    "results": BELOW_RESULTS,
    "dependence": {"results", *BELOW_RESULTS},
    "specifications": BELOW_SPECIFICATIONS,
    "studies": {"specifications", *BELOW_SPECIFICATIONS},
    "cli": {"studies", "specifications", *BELOW_SPECIFICATIONS},
}
# Private names of other libraries. Each has a test in test_compat.py, or is documented by Python.
FOREIGN = {
    "backend/compat": {"_support_point", "_logprob", "_resolve_dtypes_and_context", "_get_strided_loop"},
    "results/criteria": {"_kind"},
    "data/read/formats": {"_lbllist"},
    "errors": {"_getframe"},
    "results/comparison": {"_getframe"},
    "cli/study": {"_exit"},
}
SOURCES = {
    path.relative_to(ROOT / "bayes_mex").with_suffix("").as_posix(): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted((ROOT / "bayes_mex").rglob("*.py"))
}


def imported(tree):
    """The package's own modules that a module imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, *parts in (name.split(".") for name in names):
            if package == "bayes_mex":
                candidates = (
                    "/".join(parts),
                    "/".join([*parts, "__init__"]),
                    "/".join(parts[:-1]),
                    "/".join([*parts[:-1], "__init__"]),
                )
                yield next(module for module in candidates if module in SOURCES)


def inside(module, folder):
    return f"{module}/".startswith(f"{folder}/")


def paper(module):
    parts = module.split("/")
    return parts[1] if parts[0] == "specifications" and len(parts) > 2 else None


def may_import(module, other):
    if module in ("__init__", "__main__"):
        return True
    if other == "__init__":
        return module.startswith(("studies/", "cli/"))
    if module.startswith("specifications/") and paper(other) not in (None, paper(module)):
        return False
    layer = next(folder for folder in ALLOWED if inside(module, folder))
    return any(
        inside(other, folder) for folder in ("errors", "conventions", "progress", layer, *ALLOWED[layer])
    )


def test_imports_follow_the_layers():
    pairs = [(module, other) for module, tree in SOURCES.items() for other in imported(tree)]
    assert len(pairs) > 500
    assert [pair for pair in pairs if not may_import(*pair)] == []


@pytest.mark.parametrize(
    ("module", "code"),
    [
        ("results/posterior", "def lazy():\n    from bayes_mex.specifications.model import Model"),
        ("components/effects", "if TYPE_CHECKING:\n    import bayes_mex.backend.builder"),
        ("data/read/tables", "from bayes_mex.data import frame"),
        ("specifications/network/model", "from bayes_mex.specifications.multilevel import Level"),
        ("specifications/model", "from bayes_mex.specifications.network import checks"),
    ],
)
def test_a_wrong_import_is_noticed(module, code):
    (other,) = imported(ast.parse(code))
    assert not may_import(module, other)


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: set(imported(tree)) for module, tree in SOURCES.items()})
    assert len(list(order.static_order())) == len(SOURCES)


def test_pymc_stays_in_the_backend_and_the_specifications():
    def libraries(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [alias.name for alias in node.names]
                )
                yield from (name.partition(".")[0] for name in names)

    users = {
        m.partition("/")[0] for m, tree in SOURCES.items() if {"pymc", "pytensor"} & set(libraries(tree))
    }
    assert users - {"studies"} == {"backend", "specifications"}


def test_no_package_uses_the_private_names_of_another():
    def private(name):
        return name.startswith("_") and not name.endswith("_") and name != "_replace"  # a named tuple's

    defined, used = defaultdict(set), set()
    for module, tree in SOURCES.items():
        own = defined[module.partition("/")[0]]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) in ("self", "summary"):
                    own.add(node.attr)
                used.add((module, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used |= {(module, alias.name) for alias in node.names}
    foreign = {(m, name) for m, name in used if private(name) and name not in defined[m.partition("/")[0]]}
    assert foreign == {(module, name) for module, names in FOREIGN.items() for name in names}
