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
    from bayesgof.adapters.bambi import from_bambi
    from bayesgof.adapters.lifelines import from_lifelines
    from bayesgof.adapters.posterior import from_posterior
    from bayesgof.adapters.pymc import from_pymc
    from bayesgof.checks.bands import residual_bands
    from bayesgof.checks.comparison import compare
    from bayesgof.checks.homogeneity import homogeneity_test
    from bayesgof.checks.multipliers import functional_form_test, link_test, omnibus_test, proportionality_test
    from bayesgof.checks.nelson_aalen import nelson_aalen
    from bayesgof.checks.observed import observed_curves
    from bayesgof.checks.occupancy import occupancy_bands
    from bayesgof.checks.power import power
    from bayesgof.checks.predictive import predictive_check
    from bayesgof.checks.residuals import generalised_residuals, residual_density, residual_draws, residuals
    from bayesgof.checks.schoenfeld import schoenfeld_test
    from bayesgof.checks.simulation import simulate
    from bayesgof.checks.survival_test import martingale_survival_test
    from bayesgof.data.event_times import multistate_rows
    from bayesgof.fits.aalen import fit_aalen
    from bayesgof.fits.cox import fit_cox, fit_fine_gray
    from bayesgof.fits.fit import Fit
    from bayesgof.fits.loading import load
    from bayesgof.fits.multistate import MultiStateFit, fit_multistate
    from bayesgof.fits.parametric import fit_parametric
    from bayesgof.io.reading import read_table
    from bayesgof.plots.effect import plot_effect
    from bayesgof.plots.parameters import plot_change_points, plot_coefficients, plot_posterior
    from bayesgof.plots.residuals import plot_residuals
    from bayesgof.plots.states import plot_states
    from bayesgof.plots.survival import plot_hazard, plot_survival
    from bayesgof.report import check, repair, validate
    from bayesgof.terms.priors import Gamma, HalfNormal, Normal, StudentT

__all__ = [
    "Fit",
    "Gamma",
    "HalfNormal",
    "MultiStateFit",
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
    "fit_multistate",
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
    "multistate_rows",
    "nelson_aalen",
    "observed_curves",
    "occupancy_bands",
    "omnibus_test",
    "plot_change_points",
    "plot_coefficients",
    "plot_effect",
    "plot_hazard",
    "plot_posterior",
    "plot_residuals",
    "plot_states",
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
    "plots.parameters": ("plot_change_points", "plot_coefficients", "plot_posterior"),
    "checks.homogeneity": ("homogeneity_test",),
    "checks.multipliers": ("functional_form_test", "link_test", "omnibus_test", "proportionality_test"),
    "checks.nelson_aalen": ("nelson_aalen",),
    "checks.power": ("power",),
    "checks.predictive": ("predictive_check",),
    "plots.residuals": ("plot_residuals",),
    "checks.residuals": ("generalised_residuals", "residual_density", "residual_draws", "residuals"),
    "checks.schoenfeld": ("schoenfeld_test",),
    "checks.simulation": ("simulate",),
    "checks.survival_test": ("martingale_survival_test",),
    "plots.effect": ("plot_effect",),
    "plots.survival": ("plot_hazard", "plot_survival"),
    "io.reading": ("read_table",),
    "fits.aalen": ("fit_aalen",),
    "fits.cox": ("fit_cox", "fit_fine_gray"),
    "fits.fit": ("Fit",),
    "fits.loading": ("load",),
    "fits.multistate": ("MultiStateFit", "fit_multistate"),
    "data.event_times": ("multistate_rows",),
    "checks.observed": ("observed_curves",),
    "checks.occupancy": ("occupancy_bands",),
    "plots.states": ("plot_states",),
    "adapters.lifelines": ("from_lifelines",),
    "adapters.posterior": ("from_posterior",),
    "adapters.bambi": ("from_bambi",),
    "adapters.pymc": ("from_pymc",),
    "fits.parametric": ("fit_parametric",),
    "terms.priors": ("Gamma", "HalfNormal", "Normal", "StudentT"),
    "report": ("check", "repair", "validate"),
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
