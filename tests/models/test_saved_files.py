"""Committed files of every format, from both generations of our dependencies, give their recorded results in both."""

import json

import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.models.protocol import Model
from bayesgof.models.storage.codec import CLASSES
from bayesgof.models.storage.files import FORMAT_VERSION
from tests.models.saved.write import FOLDER, results

RECORDED = json.loads((FOLDER / "results.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_fit_gives_its_recorded_results(name):
    found = results(bg.load(FOLDER / name))
    for part, expected in RECORDED[name].items():
        assert_allclose(found[part], expected, rtol=1e-6, atol=1e-9, err_msg=part)


def test_every_kind_of_model_has_a_file_of_the_present_format():
    present = [name for name in RECORDED if name.endswith(f".v{FORMAT_VERSION}.nc")]
    with_files = {type(bg.load(FOLDER / name)._model) for name in present}
    ours = [kind for kind in CLASSES.values() if kind.__module__.startswith("bayesgof")]
    assert with_files == {kind for kind in ours if issubclass(kind, Model)}
