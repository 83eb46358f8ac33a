"""Packages that are found as if pip had installed them."""

import os
import tomllib


def install(folder, name, entry_points):
    """Write a package's metadata into a folder. entry_points: by group, each name's target."""
    metadata = folder / f"{name.replace('-', '_')}-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = []
    for group, entries in entry_points.items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))


def install_example(folder, example):
    """With the metadata of the example's own pyproject.toml. Returns an environment that has it."""
    project = tomllib.loads((example / "pyproject.toml").read_text())["project"]
    install(folder, project["name"], project["entry-points"])
    return environment_with(folder, example)


def environment_with(*folders):
    paths = [*map(str, folders), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
