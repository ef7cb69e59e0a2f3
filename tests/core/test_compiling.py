"""Kernels are cached where that is possible, never go stale, and say when they compile."""

import gc
import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba import njit

import bayesgof
from bayesgof.collector import collector_paused
from bayesgof.core.compiling import Deferred

NOTICE = "bayesgof is compiling"
CALLEE = "from bayesgof.core.compiling import step\n\n@step\ndef number():\n    return {}\n"
CALLER = """
from bayesgof.core.callee import number
from bayesgof.core.compiling import kernel

@kernel
def call():
    return number()
"""
SCRIPT = """
import bayesgof.inference.progress
from bayesgof.core.caller import call
from bayesgof.core.compiling import Deferred
print(Deferred(call).can_wait(10), call())
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the package, with a kernel that calls a step in another file."""
    package = tmp_path / "bayesgof"
    shutil.copytree(Path(bayesgof.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "core" / "callee.py").write_text(CALLEE.format(1))
    (package / "core" / "caller.py").write_text(CALLER)
    return package


def run(package, script, **variables):
    inherited = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    options = {"cwd": package.parent, "env": inherited | variables, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-B", "-c", script], **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_a_kernel_is_compiled_once_with_a_notice_and_again_when_another_file_changes(installed):
    out, err = run(installed, SCRIPT)
    assert out == "True 1" and err.count(NOTICE) == 1
    assert run(installed, SCRIPT) == ("False 1", "")
    (installed / "core" / "callee.py").write_text(CALLEE.format(2))
    out, err = run(installed, SCRIPT)
    assert out == "True 2" and NOTICE in err


def test_a_fit_needs_no_writable_cache(installed):
    # A file where a folder should be stops even the superuser.
    for folder in [installed, *filter(Path.is_dir, installed.rglob("*"))]:
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(installed / "py.typed"))
    script = (
        "import bayesgof as bg; "
        "print(bg.fit_cox('Surv(time, status == 2) ~ sex', bg.datasets.load_lung(), method='mle').coef.iloc[0])"
    )
    out, err = run(installed, script, **nowhere)
    assert float(out) == pytest.approx(-0.531, abs=5e-4)
    assert "NUMBA_CACHE_DIR" in err


def test_a_stand_in_gives_way_to_large_data_long_use_or_a_compiled_kernel():
    deferred = Deferred(njit(lambda: 1))
    assert deferred.can_wait(500) and not deferred.can_wait(50_000)
    assert deferred.instead(sum, range(100_000)) == 4_999_950_000 and deferred.seconds_spent > 0
    deferred.seconds_spent = 60
    assert not deferred.can_wait(500)
    deferred.seconds_spent = 0
    deferred.compiled()
    assert not deferred.can_wait(500)


def compiled_calls():
    """Each pair of a compiled function and a compiled function that it names."""
    for found in pkgutil.walk_packages(bayesgof.__path__, "bayesgof."):
        if not found.name.startswith(("bayesgof.core.", "bayesgof.models.")):
            continue
        names = vars(importlib.import_module(found.name))
        compiled = {name: value for name, value in names.items() if hasattr(value, "py_func")}
        for caller in compiled.values():
            yield from ((caller, compiled[name]) for name in caller.py_func.__code__.co_names if name in compiled)


def returns_an_array(compiled):
    """NumPy prints the annotation as `ndarray` or as `NDArray`, depending on its version."""
    return "ndarray" in str(compiled.py_func.__annotations__["return"]).lower()


def test_a_returned_array_has_its_references_counted_on_both_sides():
    """An array leaks if only the step that returns it counts, and is freed too soon if only the caller does."""
    handovers = [(caller, callee) for caller, callee in compiled_calls() if returns_an_array(callee)]
    assert handovers
    uncounted = [one for pair in handovers for one in pair if not one.targetoptions["_nrt"]]
    assert uncounted == []


@pytest.mark.parametrize("enabled", [False, True])
def test_the_collector_is_left_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError), collector_paused():
            _ = 1 / 0
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
