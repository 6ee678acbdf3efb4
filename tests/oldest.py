"""Print the lowest version that pyproject.toml allows of each dependency, as pip's constraints."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("parquet", "pandas", "http", "xrootd", "dask")  # those that users install


def requirements():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    return project["dependencies"] + [line for extra in EXTRAS for line in extras[extra]]


if __name__ == "__main__":
    for requirement in requirements():
        print("{}=={}".format(*re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
