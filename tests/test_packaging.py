"""What a user installs works away from the checkout. Nothing here is downloaded."""

import ast
import re
import shutil
import subprocess
import sys

import pytest

from tests.processes import ROOT, environment, python, python_of

OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")


@pytest.fixture
def source(tmp_path):
    """A copy, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    for folder in ("torchgad", "tests", "examples"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def wheel(source):
    python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", "dist", ".", cwd=source)
    return next((source / "dist").glob("torchgad-*.whl"))


def git_url(source):
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), (*author, "commit", "--no-gpg-sign", "-m", "Test")):
        subprocess.run(["git", *command], cwd=source, check=True, capture_output=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("publish", [wheel, git_url])
def test_installed_package_is_whole_and_runs_the_first_example(publish, source, tmp_path):
    site = tmp_path / "site"
    requirement, env = publish(source), environment(site)
    python("-m", "pip", "install", *OFFLINE, "--target", site, requirement, cwd=tmp_path, env=env)
    shipped = {path.relative_to(site) for path in site.rglob("*.py")}
    assert shipped == {path.relative_to(source) for path in (source / "torchgad").rglob("*.py")}
    assert (site / "torchgad" / "py.typed").is_file()

    example = python_of(ROOT / "README.md", blocks=1)
    script = tmp_path / "first.py"
    script.write_text(example + "\nimport torchgad\nprint(torchgad.__file__)", encoding="utf-8")
    printed = python(script, cwd=tmp_path, env=env)
    assert "CONVERGED" in printed
    assert printed.splitlines()[-1] == str(site / "torchgad" / "__init__.py")


def test_every_imported_library_is_a_dependency_or_in_a_user_extra():
    project = (ROOT / "pyproject.toml").read_text()
    lists = re.findall(
        r"^(?:dependencies|openmm|ase|torch-sim|graph) = \[(.*?)\]$", project, re.M | re.S
    )
    declared = set(re.findall(r'"([\w-]+)', "".join(lists).replace("-sim-atomistic", "_sim")))
    imported = set()
    for path in (ROOT / "torchgad").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names - {"torchgad"} <= declared


def test_import_loads_no_library_that_only_logs_and_plots_need(tmp_path):
    script = "import sys, torchgad; print(*sys.modules)"
    loaded = set(python("-c", script, cwd=tmp_path).split())
    assert "torchgad" in loaded
    assert not loaded & {"matplotlib", "tensorboard", "networkx", "openmm", "ase"}
