"""Draw the figures of the pages on effects and on validation, from those pages' own examples."""

import contextlib
import io

import matplotlib
import matplotlib.pyplot as plt
from run_examples import BLOCK, DOCS

# For each page, the file of each figure that its examples make, in order.
FIGURES = {"effects.md": ["effect.png", "survival.png"], "predictions.md": ["validation.png", "outside_bands.png"]}


def main() -> None:
    matplotlib.use("Agg")
    for page, files in FIGURES.items():
        with contextlib.redirect_stdout(io.StringIO()):
            exec("".join(BLOCK.findall((DOCS / page).read_text(encoding="utf-8"))), {})
        for number, name in zip(plt.get_fignums(), files, strict=True):
            plt.figure(number).savefig(DOCS / "img" / name, dpi=90)
        plt.close("all")


if __name__ == "__main__":
    main()
