"""`bayesgof demo`: check and repair a model of the Mayo PBC data."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bayesgof as bg
from bayesgof.cli.printing import show
from bayesgof.data.writing import FIGURE, REPORT, require_replaceable, write_atomically
from bayesgof.errors import FileFormatError

DEMO_FORMULA = "Surv(time, status == 2) ~ age + edema + bili + log(albumin) + log(protime)"
_FILES = {"bands.png": FIGURE, "bands-log.png": FIGURE, "report.html": REPORT, "repair.html": REPORT}


def run(options: argparse.Namespace) -> None:
    """Show where a model of the Mayo PBC data fails, and repair it."""
    folder = options.out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"cannot make the folder {folder}: {error.strerror}") from None
    for name, kind in _FILES.items():
        require_replaceable(folder / name, kind)
    show("Fitting the Mayo PBC data. The first run compiles some code, which can take a minute.", sys.stderr)
    pbc = bg.datasets.load_pbc().dropna(subset=["protime"])

    fit = bg.fit_cox(DEMO_FORMULA, pbc, random_seed=1)
    bands = bg.residual_bands(fit, "bili", random_seed=1)
    show(f"\n{fit}\n\n{bands}")
    _save_plot(bands.plot, folder / "bands.png")
    report = bg.check(fit, random_seed=1)
    report.to_html(folder / "report.html")
    show(f"\n{report}")

    repaired = bg.repair(fit, random_seed=1)
    assert isinstance(repaired.fit, bg.Fit)
    repaired.to_html(folder / "repair.html")
    show(f"\n{repaired}")
    _save_plot(bg.residual_bands(repaired.fit, "bili", random_seed=1).plot, folder / "bands-log.png")
    show(f"\nWrote bands.png, bands-log.png, report.html and repair.html in {folder}")


def _save_plot(plot: Callable[[], Any], image_path: Path) -> None:
    from bayesgof.figures.style import offscreen

    image = io.BytesIO()
    with offscreen():
        plot()[0].figure.savefig(image, dpi=100)
    write_atomically(image_path, image.getvalue())
