"""Every name, argument and attribute of a release is still there.

In a checkout of a release, `python tests/test_released_names.py` prints its lines for released_names.txt.
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import bayesgof

TESTS = Path(__file__).parent


def call_of(function):
    """The arguments in order, with `*` before those that must be named, and `=` after those that have a default."""
    arguments = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        arguments.append(parameter.name + ("" if parameter.default is parameter.empty else "="))
    return arguments


def members_of(owner):
    """The public attributes of a class, or the classes that a module defines."""
    if inspect.ismodule(owner):
        classes = inspect.getmembers(owner, inspect.isclass)
        return {name: kind for name, kind in classes if kind.__module__ == owner.__name__}
    fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    return {name: getattr(owner, name, None) for name in [*fields, *dir(owner)] if not name.startswith("_")}


def present_names():
    """Each name in the API reference and each of its members, with the arguments if users call it."""
    names = {}
    for path in re.findall(r"^::: (\S+)", (TESTS.parent / "docs" / "api.md").read_text(), re.MULTILINE):
        owner = pkgutil.resolve_name(path)
        name = path.rpartition(".")[2]
        is_prior = dataclasses.is_dataclass(owner) and name in bayesgof.__all__
        names[name] = call_of(owner) if inspect.isfunction(owner) or is_prior else []
        if not inspect.isfunction(owner):
            for member, value in members_of(owner).items():
                names[f"{name}.{member}"] = call_of(value) if inspect.isfunction(value) else []
    return names


def still_works(then, now):
    """Whether every call that suited the arguments `then` suits those `now`."""
    by_position = then[: then.index("*")] if "*" in then else then
    same_order = all(new.rstrip("=") == old.rstrip("=") for old, new in zip(by_position, now, strict=False))
    all_kept = all(old in now or f"{old}=" in now for old in then if old != "*")
    none_added = all(new in then for new in now if new != "*" and not new.endswith("="))
    return same_order and all_kept and none_added


def test_the_rule_tells_a_break_from_an_addition():
    then = ["fit", "by=", "*", "level="]
    assert still_works(then, ["fit", "by=", "bins=", "*", "seed=", "level="])
    assert not still_works(then, ["fit", "bins=", "by=", "*", "level="])
    assert not still_works(then, ["fit", "*", "by=", "level="])
    assert not still_works(then, ["fit", "by=", "*"])
    assert not still_works(then, ["fit", "by", "*", "level="])
    assert not still_works(then, ["fit", "by=", "*", "level=", "seed"])


def test_no_released_name_or_argument_is_lost():
    lines = (TESTS / "released_names.txt").read_text().splitlines()
    released = {name: arguments for name, *arguments in map(str.split, lines)}
    present = present_names()
    assert [name for name in released if name not in present] == []
    assert [name for name in released if not still_works(released[name], present[name])] == []


if __name__ == "__main__":
    for name, arguments in sorted(present_names().items()):
        print(name, *arguments)
