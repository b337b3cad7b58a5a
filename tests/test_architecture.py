"""Who may import what, and what ``import otcate`` loads."""

import ast
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import otcate

LAYERS = [
    "exceptions",
    "_storage",
    "_utils",
    "_input",
    "_ot",
    "_smoothing",
    "_additive",
    "_tuning",
    "_laws",
    "_checks",
    "_survival",
    "_doses",
    "models",
    "transport",
    "effects",
    "repair",
    "inference",
    "_study",
    "_imputation",
    "metrics",
    "averages",
    "curves",
    "heterogeneity",
    "distributions",
    "sensitivity",
    "_cross_fit",
    "plot",
    "datasets",
    "_migrations",
]
ONLY_IN = {
    "narwhals": ["_input"],
    "ot": ["_ot"],
    "pygam": ["_additive"],
    "matplotlib": ["plot"],
}
# Other libraries' attributes, which docs/contributing.md lists; and NamedTuple's.
FOREIGN = {"_score_func", "_replace", "_fields", "_repr_html_"}
# What every fitted estimator, or every effect estimator, keeps for the layers below.
MARKERS = {"_input": {"_roles"}, "models": {"_otcate_effect"}}
# A layer's own attributes whose names a lower one uses too, for something else.
SHARED_NAMES = {
    "transport": {"_fit", "_values"},
    "effects": {"_outcome", "_roles"},
    "plot": {"_bounds", "_labels", "_level"},
}
PACKAGE = Path(otcate.__file__).parent


@cache
def nodes(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    return tuple(n for p in paths for n in ast.walk(ast.parse(p.read_text("utf-8"))))


def imports(layer):
    """Yield the dotted parts of everything that a layer imports, anywhere."""
    for node in nodes(layer):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{layer} has a relative import"
            yield from ([*node.module.split("."), a.name] for a in node.names)


@cache
def private_names(tree):
    """Return the private attributes that code defines, and those it uses on others."""
    defined, used = set(), set()
    for node in tree:
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                target = getattr(member, "targets", [getattr(member, "target", None)])[
                    0
                ]
                defined.add(getattr(member, "name", getattr(target, "id", "")))
        elif isinstance(node, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            used |= {a.value for a in node.args[1:2] if isinstance(a, ast.Constant)}
    return defined, {name for name in used if re.match("_[a-z]", name)}


def test_every_part_of_the_package_has_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {Path(name).stem for name in found} == {"__init__", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_it_may(layer):
    for package, *inside in imports(layer):
        if package == "otcate":
            assert inside[0] in LAYERS[: LAYERS.index(layer) + 1]
        if package == "sklearn":
            assert not any(name.startswith("_") for name in inside)
        assert layer in ONLY_IN.get(package, [layer])


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_keeps_out_of_the_others_private_attributes(layer):
    defined, used = private_names(nodes(layer))
    for other in LAYERS[: LAYERS.index(layer)]:
        lower = private_names(nodes(other))[0] - SHARED_NAMES.get(layer, set())
        defined = defined - lower
    assert used - defined <= FOREIGN | MARKERS.get(layer, set())
    others = (parts for parts in imports(layer) if parts[0] == "otcate")
    assert not [p for p in others if p[1] != layer and p[-1].startswith("_")]


def test_a_reach_into_another_layer_is_seen():
    code = "class A:\n def _own(): ...\nx._own(); x._m(); self._n; getattr(x, '_o')"
    assert private_names(ast.walk(ast.parse(code))) == ({"_own"}, {"_own", "_m", "_o"})


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_stays_small(layer):
    assert len([*PACKAGE.glob(f"{layer}/*.py")]) <= 16


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    script = "import sys, otcate, otcate.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "otcate.plot" in loaded
    assert not {"ot", "matplotlib", "pygam", "tqdm", "dask"} & set(loaded)
