"""What the last release offered keeps working. tests/support/surface.py wrote the record."""

import json

import pytest
import surface
from reference import DATA

RELEASED = json.loads((DATA / "surface-1.2.json").read_text())
pytestmark = pytest.mark.core


def accepts(now, before):
    """Whether every call that fitted the old arguments means the same with the new ones."""
    positional = [x for x in before if not x.startswith("*")]
    in_place = all(new in (old, f"{old}=None") for old, new in zip(positional, now, strict=False))
    added = now[len(positional) :]
    named = {x for x in before if x.startswith("*")} <= set(added)
    return len(now) >= len(positional) and in_place and named and all("=" in x for x in added)


def test_names_and_arguments():
    now = surface.names()
    assert RELEASED["names"].keys() <= now.keys()
    assert [name for name, old in RELEASED["names"].items() if not accepts(now[name], old)] == []


@pytest.mark.parametrize("part", ["flags", "keys"])
def test_flags_and_json_keys(part):
    now = getattr(surface, part)()
    assert RELEASED[part] and all(RELEASED[part].values())
    assert {
        name: lost for name, old in RELEASED[part].items() if (lost := {*old} - {*now[name]})
    } == {}
