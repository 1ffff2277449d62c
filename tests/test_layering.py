"""Imports point down the list of subpackages, and science code knows no framework."""

import ast

import pytest

from support import ROOT

LAYERS = [
    {"cli", "__main__"},
    {"report"},
    {"pipeline"},
    {"inference"},
    {"sky", "lensing", "spectra"},
    {"model"},
    {"survey"},
    {"io"},
    {"sphere"},
    {"errors"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
FRAMEWORKS = {
    "cobaya": {"inference", "pipeline"},
    "mpi4py": {"pipeline"},
    "pydantic": {"pipeline"},
    "matplotlib": {"report"},
    "sacc": {"io"},
}
MODULES = [p for p in sorted((ROOT / "soblike").rglob("*.py")) if p.name != "__init__.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


@pytest.mark.parametrize("package", sorted(LEVEL))
def test_imports_point_down(package):
    own = [p for p in MODULES if p.relative_to(ROOT).parts[1].removesuffix(".py") == package]
    assert own
    for path in own:
        for top, *rest in imports(path):
            assert package in FRAMEWORKS.get(top, {package}), f"{path} imports {top}"
            if top == "soblike" and rest and rest[0] != package and package != "__main__":
                assert LEVEL[rest[0]] > LEVEL[package], f"{path} imports {rest[0]}"
