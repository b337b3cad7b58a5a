"""Who may import what, and what ``import otcate`` loads."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import otcate

LAYERS = [
    "exceptions",
    "_input",
    "_solvers",
    "transport",
    "models",
    "effects",
    "metrics",
    "inference",
    "plot",
    "datasets",
]
ONLY_IN = {
    "narwhals": "_input",
    "ot": "_solvers",
    "pygam": "models",
    "matplotlib": "plot",
}
PACKAGE = Path(otcate.__file__).parent


def imports(layer):
    """Yield the dotted parts of everything that a layer imports, anywhere."""
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ([*node.module.split("."), a.name] for a in node.names)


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
        assert ONLY_IN.get(package, layer) == layer


def test_importing_loads_no_heavy_library():
    script = "import sys, otcate, otcate.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "otcate.plot" in loaded
    assert not {"ot", "matplotlib", "pygam", "tqdm", "dask"} & set(loaded)
