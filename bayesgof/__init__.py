"""Does a survival model fit, where does it fail, and what should change?

The public interface is the names in `__all__`, with the documented attributes of what they return. Every other
module is internal. Names load on first use, so importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesgof import errors
from bayesgof._version import __version__
from bayesgof.collector import collector_paused

if TYPE_CHECKING:
    from bayesgof import datasets
    from bayesgof.checks.bands import residual_bands
    from bayesgof.checks.comparison import compare
    from bayesgof.checks.effect_plots import plot_effect
    from bayesgof.checks.fit_plots import plot_change_points, plot_coefficients, plot_posterior
    from bayesgof.checks.homogeneity import homogeneity_test
    from bayesgof.checks.multipliers import functional_form_test, link_test, omnibus_test, proportionality_test
    from bayesgof.checks.nelson_aalen import nelson_aalen
    from bayesgof.checks.power import power
    from bayesgof.checks.predictive import predictive_check
    from bayesgof.checks.residual_plots import plot_residuals
    from bayesgof.checks.residuals import generalised_residuals, residual_density, residual_draws, residuals
    from bayesgof.checks.schoenfeld import schoenfeld_test
    from bayesgof.checks.simulation import simulate
    from bayesgof.checks.survival_plots import plot_survival
    from bayesgof.checks.survival_test import martingale_survival_test
    from bayesgof.checks.validation import validate
    from bayesgof.io.reading import read_table
    from bayesgof.models.aalen import fit_aalen
    from bayesgof.models.adapters.bambi import from_bambi
    from bayesgof.models.adapters.lifelines import from_lifelines
    from bayesgof.models.adapters.posterior import from_posterior
    from bayesgof.models.adapters.pymc import from_pymc
    from bayesgof.models.cox import fit_cox, fit_fine_gray
    from bayesgof.models.fit import Fit
    from bayesgof.models.loading import load
    from bayesgof.models.parametric import fit_parametric
    from bayesgof.models.priors import Gamma, HalfNormal, Normal, StudentT
    from bayesgof.report import check, repair

__all__ = [
    "Fit",
    "Gamma",
    "HalfNormal",
    "Normal",
    "StudentT",
    "__version__",
    "check",
    "compare",
    "datasets",
    "errors",
    "fit_aalen",
    "fit_cox",
    "fit_fine_gray",
    "fit_parametric",
    "from_bambi",
    "from_lifelines",
    "from_posterior",
    "from_pymc",
    "functional_form_test",
    "generalised_residuals",
    "homogeneity_test",
    "link_test",
    "load",
    "martingale_survival_test",
    "nelson_aalen",
    "omnibus_test",
    "plot_change_points",
    "plot_coefficients",
    "plot_effect",
    "plot_posterior",
    "plot_residuals",
    "plot_survival",
    "power",
    "predictive_check",
    "proportionality_test",
    "read_table",
    "repair",
    "residual_bands",
    "residual_density",
    "residual_draws",
    "residuals",
    "schoenfeld_test",
    "simulate",
    "validate",
]

_HOMES = {
    "checks.bands": ("residual_bands",),
    "checks.comparison": ("compare",),
    "checks.fit_plots": ("plot_change_points", "plot_coefficients", "plot_posterior"),
    "checks.homogeneity": ("homogeneity_test",),
    "checks.multipliers": ("functional_form_test", "link_test", "omnibus_test", "proportionality_test"),
    "checks.nelson_aalen": ("nelson_aalen",),
    "checks.power": ("power",),
    "checks.predictive": ("predictive_check",),
    "checks.residual_plots": ("plot_residuals",),
    "checks.residuals": ("generalised_residuals", "residual_density", "residual_draws", "residuals"),
    "checks.schoenfeld": ("schoenfeld_test",),
    "checks.simulation": ("simulate",),
    "checks.survival_test": ("martingale_survival_test",),
    "checks.effect_plots": ("plot_effect",),
    "checks.survival_plots": ("plot_survival",),
    "checks.validation": ("validate",),
    "io.reading": ("read_table",),
    "models.aalen": ("fit_aalen",),
    "models.cox": ("fit_cox", "fit_fine_gray"),
    "models.fit": ("Fit",),
    "models.adapters.lifelines": ("from_lifelines",),
    "models.adapters.posterior": ("from_posterior",),
    "models.adapters.bambi": ("from_bambi",),
    "models.adapters.pymc": ("from_pymc",),
    "models.parametric": ("fit_parametric",),
    "models.priors": ("Gamma", "HalfNormal", "Normal", "StudentT"),
    "models.loading": ("load",),
    "report": ("check", "repair"),
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("bayesgof.datasets")
    for module, names in _HOMES.items():
        if name in names:
            with collector_paused():
                globals()[name] = getattr(import_module(f"bayesgof.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'bayesgof' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
