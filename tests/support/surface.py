"""The public surface of the tnlattice that is installed. Run this file to print it as JSON."""

import contextlib
import inspect
import io
import json
import re

import tnlattice as tn
from tnlattice.cli import main

LINES = {
    "spectrum": "A4 --size 4",
    "extrapolate": "A4 --sizes 4:14 --levels 2 --identify",
    "sensitivity": "A4 --size 4 --right 2,1,1",
    "flow": "A3 --fusion 1 --column 1 --parity odd --scales 0 --levels 1",
    "cft": "A4 --order 1",
    "check": "A4",
    "profile": "A4 --size 4",
}
RESULTS = (
    "Spectrum",
    "Prediction",
    "Extrapolation",
    "Identification",
    "Flow",
    "GFactor",
    "ContinuumFlow",
)


def arguments(function):
    """In order: a name, after * if it must be named, and with its default if it has one."""
    return [
        "*" * (x.kind is x.KEYWORD_ONLY) + x.name + f"={x.default!r}" * (x.default is not x.empty)
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]


def names():
    found = {}
    for module in (tn, tn.cft, tn.checks):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(item) and not issubclass(item, Exception)
            is_called = inspect.isfunction(item) or (is_class and name not in RESULTS)
            found[path] = arguments(item) if is_called else []
            members = {*dir(item), *getattr(item, "__dataclass_fields__", ())} if is_class else ()
            for member in sorted(x for x in members if not x.startswith("_")):
                method = getattr(item, member, None)
                found[f"{path}.{member}"] = arguments(method) if inspect.isfunction(method) else []
    return found


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(line.split())
    return text.getvalue()


def flags():
    commands = re.findall(r"^│ ([a-z]+) ", printed("--help"), re.M)
    return {x: sorted(set(re.findall(r"--[a-z-]+", printed(f"{x} --help")))) for x in commands}


def keys():
    return {x: sorted(json.loads(printed(f"{x} {line} --json"))) for x, line in LINES.items()}


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "keys": keys()}
    blocks = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in x.items()) + "\n}"
        for part, x in parts.items()
    ]
    print("{\n" + ",\n".join(blocks) + "\n}")
