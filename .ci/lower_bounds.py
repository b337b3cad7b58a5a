"""Print the core tests' requirements, each pinned to its declared least version."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["test"]:
    if not requirement.startswith("otcate"):
        print(requirement.replace(">=", "=="))
