"""The code in the README, the docs and the examples runs as it is printed."""

import re
import runpy
import sys

import pytest
import torch

from tests.processes import ROOT, python_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("[!_]*.py"))


def name(path):
    return path.name


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A script as the main module, in this process: a new one spends seconds on importing torch."""

    def printed(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    yield printed
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)


@pytest.mark.parametrize("page", [page for page in PAGES if python_of(page).strip()], ids=name)
def test_python_blocks_of_a_page_run_in_order(page, tmp_path, run):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(python_of(page), encoding="utf-8")
    run(script)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_named_scripts_of_a_page_exist(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
    links = [page.parent / link for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose)]
    scripts = [ROOT / path for path in re.findall(r"\b(?:examples|benchmarks)/\w+\.py", text)]
    assert [path for path in links + scripts if not path.exists()] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=name)
def test_example_runs_in_its_quick_mode_and_writes_only_where_it_is_told(example, tmp_path, run):
    printed = run(example, "--quick", "--out", tmp_path / "out")
    assert printed.strip()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert any(path.is_file() for path in (tmp_path / "out").rglob("*"))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_name_headings_that_exist(page):
    for file, anchor in re.findall(r"\]\(([\w/.]*)#([^)]*)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / file if file else page).read_text(encoding="utf-8")
        headings = re.findall(r"^#+ (.*)$", text.lower(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
