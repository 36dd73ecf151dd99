import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import qmdask as qm

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("deploy/*.md")]


def test_the_code_of_the_readme_runs(tmp_path, monkeypatch):
    """`make docs` runs that of the manual."""
    monkeypatch.chdir(tmp_path)
    fences = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M
    )
    exec("\n".join(fences), names := {})
    assert names["model"].relative_error("wave.zarr/test") < 1e-6


def docstring_examples():
    for file in sorted((ROOT / "src").rglob("*.py")):
        if ">>>" in file.read_text("utf-8"):
            name = ".".join(file.relative_to(ROOT / "src").with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            yield from (one for one in doctest.DocTestFinder().find(module) if one.examples)


EXAMPLES = list(docstring_examples())


@pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_docstring_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {}  # a user has none of the module's names
    assert doctest.DocTestRunner().run(example).failed == 0


def test_no_docstring_example_is_passed_over():
    prompts = sum(file.read_text("utf-8").count(">>> ") for file in (ROOT / "src").rglob("*.py"))
    assert prompts == sum(len(one.examples) for one in EXAMPLES) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_all_that_is_public():
    names = set(qm.__all__)
    callables = [qm.fit, qm.fit_sensors, qm.decompose, qm.load, qm.open_snapshots, qm.Stream]
    callables += [qm.rom.galerkin, qm.rom.learn, qm.rom.interpolate, qm.rom.load]
    for owner in (qm.QuadraticManifold, qm.Sensors, qm.Spectrum, qm.Stream):
        members = {name: getattr(owner, name) for name in dir(owner) if name[0] != "_"}
        names |= members.keys()
        callables += filter(callable, members.values())
    for function in callables:
        parameters = inspect.signature(function).parameters.values()
        names |= {one.name for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert names - set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8"))) == set()


def test_the_citation_is_of_this_version():
    assert f"\nversion: {qm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
