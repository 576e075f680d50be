"""The examples in the README and the docs run, and the docs name what exists."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import tnlattice as tn
from tnlattice.batch.scanfile import read_scan
from tnlattice.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tnlattice ")]


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks(x, "python") or commands(x)], ids=lambda x: x.name
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan.toml").write_text("".join(blocks(page, "toml")), encoding="utf-8")
    for arguments in commands(page):
        assert main(arguments) == 0, arguments
    Path("example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("example.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text(encoding="utf-8")
    tests = "".join(x.read_text(encoding="utf-8") for x in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", text):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    for module in (tn, tn.cft, tn.checks):
        for name in module.__all__:
            found = getattr(module, name)
            own = inspect.isclass(found) and not issubclass(found, Exception)
            members = [*dir(found), *getattr(found, "__dataclass_fields__", ())] if own else []
            assert {name, *(x for x in members if not x.startswith("_"))} <= listed


def test_the_ready_scans_are_valid():
    assert sorted(read_scan(path).points for path in ROOT.glob("experiments/scans/*.toml")) == [
        51,
        63,
        590,
    ]


def test_the_citation_names_this_release():
    assert f"\nversion: {tn.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
