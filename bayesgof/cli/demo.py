"""`bayesgof demo`: check and repair a model of the Mayo PBC data."""

from __future__ import annotations

import argparse
import io
import shlex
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
    pbc = bg.datasets.load_pbc().dropna(subset=["protime"])
    _write_once(folder / "pbc.csv", pbc.to_csv(index=False).encode())
    show("Fitting the Mayo PBC data. The first run compiles some code, which can take a minute.", sys.stderr)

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
    show(f"\nWrote pbc.csv, bands.png, bands-log.png, report.html and repair.html in {folder}")
    command = [sys.executable, "-m", "bayesgof", "check", str(folder / "pbc.csv"), "--formula", DEMO_FORMULA]
    show(f"This checks the same model. Put your own file and formula in their places:\n{shlex.join(command)}")


def _write_once(path: Path, content: bytes) -> None:
    """A table cannot be told for ours, so any but this very one is refused."""
    if not (path.is_file() and path.read_bytes() == content):
        write_atomically(path, content)


def _save_plot(plot: Callable[[], Any], image_path: Path) -> None:
    from bayesgof.figures.style import offscreen

    image = io.BytesIO()
    with offscreen():
        plot()[0].figure.savefig(image, dpi=100)
    write_atomically(image_path, image.getvalue())
