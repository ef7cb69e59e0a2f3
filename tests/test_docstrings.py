"""`help()` on any public name is enough to use it. The examples themselves run as doctests."""

import inspect
import re
from pathlib import Path
from pydoc import locate

import pytest
from numpydoc.validate import validate

import bayesgof as bg
from bayesgof.arguments import ARGUMENTS, fill

ROOT = Path(__file__).parents[1]
LISTED = re.findall(r"^::: (bayesgof\..+\..+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
PRIORS = (bg.Normal, bg.StudentT, bg.Gamma, bg.HalfNormal)
# The codes are numpydoc's: a docstring, its known sections in order, and a summary.
DESCRIBED = {"GL06", "GL07", "GL08", "SS01"}
# Every argument in order, with a type and a description, and an example.
CONSTRUCTED = DESCRIBED | {"PR01", "PR02", "PR03", "PR04", "PR07", "PR10", "EX01"}
# And what comes back.
CALLED = CONSTRUCTED | {"RT01", "RT03"}


def rules():
    """Yield each public name with the rules that it must keep."""
    for name in LISTED:
        value = locate(name)
        if not inspect.isclass(value):
            yield name, CALLED
            continue
        yield name, CONSTRUCTED if value in PRIORS else DESCRIBED
        for member, own in inspect.getmembers(value):
            if member.startswith("_"):
                continue
            if inspect.isfunction(own):
                yield f"{name}.{member}", CALLED
            elif isinstance(own, property):
                yield f"{name}.{member}", DESCRIBED


def faults(name, codes):
    return [f"{code}: {message}" for code, message in validate(name)["errors"] if code in codes]


@pytest.mark.parametrize(("name", "codes"), list(rules()), ids=lambda value: value if isinstance(value, str) else "")
def test_a_public_name_is_fully_documented(name, codes):
    assert faults(name, codes) == []
    assert "\n$" not in inspect.getdoc(locate(name)), "it lacks @shared_arguments"


def test_the_rules_catch_a_thin_docstring():
    assert {fault[:4] for fault in faults("bayesgof.arguments.fill", CALLED)} == {"PR01", "RT01", "EX01"}


def test_the_reference_lists_every_public_function_and_class():
    public = [getattr(bg, name) for name in bg.__all__] + [getattr(bg.datasets, name) for name in bg.datasets.__all__]
    listed = [locate(name) for name in LISTED]
    assert [value for value in public if callable(value) and value not in listed] == []


def test_shared_text_is_filled_in():
    assert fill("Summary.\n\n    $prob\n    x : int") == f"Summary.\n\n{ARGUMENTS['prob']}\nx : int"
    assert ARGUMENTS["random_seed"] in bg.fit_cox.__doc__
