"""Run studies and write their tables to docs/tables, with the summaries that the manual shows."""

import argparse
import importlib
import inspect
from pathlib import Path

from tests.studies import summary
from tests.studies.common import Runner, markdown

STUDIES = {
    "defaults": ["defaults", "defaults_other", "survival_designs"],
    "real_models": ["real_models"],
    "calibration": ["sbc", "coverage"],
    "samplers": ["samplers"],
    "bands": ["bands", "bands_power", "bands_other", "frailty"],
    "multipliers": ["table2", "multipliers"],
    "survival_test": ["survival_size", "survival_options", "survival_families", "survival_power"],
    "price_jones": ["examples", "example3"],
    "remedies": ["shapes", "frailties", "remedies_power"],
    "robustness": ["robust_intervals", "robust_tests", "robust_check", "robust_power"],
    "term_calibration": ["sbc_terms"],
    "flexible": ["flexible_size", "flexible_blame", "sbc_families", "spare_knots"],
    "intervals": ["interval_coverage", "interval_size", "interval_other", "interval_power"],
    "states": ["state_coverage", "state_size", "state_power", "turnbull_coverage"],
    "rankings": ["rankings"],
    "ridges": ["ridges"],
    "classical": ["classical"],
    "report": ["check_size", "check_faults"],
    "any_model": ["any_model_size", "any_model_power", "any_model_blame"],
    "faults": ["new_faults"],
    "repairs": ["repairs", "repairs_other", "repair_optimism", "real_repairs"],
    "asked": ["frailty_test", "candidates", "shaped_bands"],
    "validation": ["censoring_test", "dependent_censoring", "clustered_validation", "clustered_outside_bands"],
    "mean_curves": ["mean_count_coverage", "standardised_coverage"],
    "predictions": ["effect_coverage", "whole_terms", "outside_bands", "validation_coverage", "optimism"],
}


def main():
    homes = {name: module for module, names in STUDIES.items() for name in names}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(homes)}")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; the numbers do not depend on it")
    parser.add_argument("--share", type=float, default=1.0, help="run this share of the replicates, and write nothing")
    parser.add_argument("--only", default="", help="run the cells whose names hold this text, and write nothing")
    parser.add_argument("--out", type=Path, default=summary.TABLES)
    options = parser.parse_args()
    for name in options.names or homes:
        study = getattr(importlib.import_module(f"tests.studies.{homes[name]}"), name)
        text = markdown(study(Runner(name, options.jobs, options.share, options.only)))
        print(f"\n{name}: {inspect.getdoc(study) or inspect.getdoc(inspect.getmodule(study))}\n{text}", flush=True)
        if options.share == 1 and not options.only:
            options.out.mkdir(parents=True, exist_ok=True)
            (options.out / f"{name}.md").write_text(text)
            summary.main()


if __name__ == "__main__":
    main()
