"""The claims of docs/architecture.md. Its examples are run as they stand, and what they add is then put to use."""

import graphlib
import re
import sys
from pathlib import Path
from types import ModuleType

import grimp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesgof as bg
from bayesgof.discovery import import_contents
from bayesgof.models.cox import baselines
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.spec import SPECS
from bayesgof.report import records
from tests.models.support import METROPOLIS, pymc_density

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
LUNG = bg.datasets.load_lung()
DIED = (LUNG["status"] == 2).to_numpy()
NULL = "Surv(time, status == 2) ~ 1"
REGISTRIES = (FAMILIES, baselines.BASELINES, records.CHECKS, SPECS)


@pytest.fixture(scope="module")
def page():
    """The names that the page defines. What it registers is taken out again."""
    before = [dict(registry) for registry in REGISTRIES]
    module = ModuleType("architecture_page")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            exec(block, vars(module))
        yield module
    for registry, entries in zip(REGISTRIES, before, strict=True):
        registry.clear()
        registry.update(entries)


def test_a_family_with_six_shapes_gives_events_over_exposure(page):
    fit = bg.fit_parametric(NULL, LUNG, family="six_steps", method="mle")
    time = LUNG["time"].to_numpy()[:, None]
    low, high = time.mean() * np.array(page.STEPS).T
    events = ((low < time) & (time <= high))[DIED].sum(axis=0)
    exposure = (np.clip(time, low, high) - low).sum(axis=0)
    assert_allclose(fit.summary()["coef"], np.log(events / exposure), atol=1e-6)
    assert_allclose(fit.summary()["se"], events**-0.5, rtol=1e-4)


def test_a_new_family_is_sampled_checked_and_saved(page, tmp_path):
    posterior = page.stepped.refit(method="mcmc", **METROPOLIS)
    assert_allclose(posterior.summary()["coef"], page.stepped.summary()["coef"], atol=0.1)
    points = np.random.default_rng(0).normal(0, 0.2, (3, 7))
    density = pymc_density(posterior)
    in_pymc = [density({"standardised": point}) for point in points]
    assert_allclose(np.diff(in_pymc), np.diff(posterior._model.likelihood.batch(points)), atol=1e-6)

    assert "baseline" in set(bg.check(page.stepped, n_resamples=99, random_seed=1).table["check"])
    posterior.save(tmp_path / "fit.nc")
    assert repr(bg.load(tmp_path / "fit.nc")) == repr(posterior)


def test_a_new_baseline_is_sampled_checked_and_saved(page, tmp_path):
    exponential = bg.fit_parametric(page.constant.formula, LUNG, family="exponential", method="mle")
    assert page.constant.coef["sex"] == pytest.approx(-exponential.coef["sex"], abs=0.02)
    assert "constant baseline on 1 interval" in repr(page.constant)
    # Deaths from lung cancer are too few early on for a constant hazard.
    assert "baseline" in set(bg.check(page.constant, random_seed=1).findings["kind"])
    page.constant.save(tmp_path / "fit.nc")
    assert repr(bg.load(tmp_path / "fit.nc").refit()) == repr(page.constant)


def test_a_new_check_is_run_given_its_share_and_worded(page):
    report = page.report
    finding = report.findings.set_index("kind").loc["row_order"]
    assert finding["message"] in repr(report) and finding["message"] in report.to_html()
    assert finding["evidence"].startswith("row order test p = ")
    total = sum(records.CHECKS[name].share for name in set(report.table["check"]))
    assert finding["pvalue"] / report.results["row_order"].pvalue == pytest.approx(total / 5)

    few = bg.fit_cox(page.sorted_fit.formula, LUNG[:19], method="mle")
    assert "row_order" not in set(bg.check(few, n_resamples=99, random_seed=1).table["check"])


def test_a_new_file_is_all_that_a_folder_needs(page, tmp_path, monkeypatch):
    source = f"from {baselines.__name__}.gamma import GammaLevels\nclass Other(GammaLevels):\n    name = 'other'\n"
    (tmp_path / "other.py").write_text(source)
    monkeypatch.setattr(baselines, "__path__", [*baselines.__path__, str(tmp_path)])
    import_contents(baselines.__name__, baselines.__path__)
    del sys.modules[f"{baselines.__name__}.other"]
    assert baselines.BASELINES["other"].__name__ == "Other"


def test_a_new_model_gets_all_that_the_page_promises(page, tmp_path):
    fit = page.rate
    events = DIED.sum()
    exposure = LUNG["time"].sum()
    assert fit.coef["log_rate"] == pytest.approx(special.digamma(events) - np.log(exposure), abs=0.005)
    assert fit.survival(times=365)["estimate"][0] == pytest.approx((1 + 365 / exposure) ** -events, abs=0.002)
    assert bg.residuals(fit).sum() == pytest.approx(0, abs=1.5)
    assert bg.residual_bands(fit, "sex", random_seed=1).pvalue < 0.05
    assert bg.predictive_check(fit, n_draws=199, random_seed=1).pvalue < 0.05
    assert "baseline" in set(bg.check(fit, random_seed=1).findings["kind"])
    weibull = bg.fit_parametric(NULL, LUNG, family="weibull", **METROPOLIS)
    assert bg.compare({"rate": fit, "weibull": weibull}).table.index[0] == "weibull"

    fit.save(tmp_path / "fit.nc")
    shorter = bg.load(tmp_path / "fit.nc").refit(draws=600)
    assert "4 chains of 600 draws, seed 1" in repr(shorter)


def test_imports_form_no_circle():
    graph = grimp.build_graph("bayesgof", cache_dir=None, exclude_type_checking_imports=True)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # The package names its public functions for type checkers, and loads them on first use.
    imports["bayesgof"] = set()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_the_page_lists_every_folder():
    package = Path(bg.__file__).parent
    for parent in (package, package / "models"):
        folders = [path.parent.name for path in parent.glob("*/__init__.py")]
        assert [name for name in folders if f"`{name}/`" not in PAGE] == []
