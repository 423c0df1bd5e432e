import ast
import graphlib

from tests.processes import ROOT, python

# Each may import only those before it.
PACKAGES = """core legacy variables models fields systems engines estimators spectra regression
search storage reporting barriers landscapes pathways kinetics api openmm ase""".split()  # noqa: SIM905


def imports():
    """Of each module, the others that it imports."""
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "torchgad").rglob("*.py")
        if path.name != "__init__.py"
    }
    graph = {}
    for name, path in names.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        used = {n.module for n in nodes} | {f"{n.module}.{a.name}" for n in nodes for a in n.names}
        graph[name] = used & names.keys()
    return graph


def test_no_files_import_each_other():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_packages_import_one_way():
    def rank(module):
        return PACKAGES.index(module.split(".")[1])

    assert not [(a, b) for a, used in imports().items() for b in used if rank(b) > rank(a)]


def test_importing_the_package_loads_no_heavy_part_of_scipy(tmp_path):
    loaded = python("-c", "import sys, torchgad; print(*sys.modules)", cwd=tmp_path).split()
    assert not {"scipy.stats", "scipy.linalg", "scipy.special", "matplotlib"} & set(loaded)
