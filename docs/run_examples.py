"""Run every `python` block of the README and the manual. A page's blocks share one namespace and one folder.

Fragments that cannot run are fenced as `py`. Name some pages to run only those.
"""

import contextlib
import io
import re
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
TRIAL = "time,died,arm\n12,1,a\n30,0,a\n7,1,b\n21,1,b\n"


def run(page: Path) -> int:
    """Return the number of blocks that ran."""
    import bayesgof

    text, count = page.read_text(encoding="utf-8"), 0
    namespace = {"__name__": "__main__", "bayesgof": bayesgof}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("trial.csv").write_text(TRIAL, encoding="utf-8")
        for block in BLOCK.finditer(text):
            if "from lifelines" in block[1] and find_spec("lifelines") is None:
                print(f"{page.name}: skipped a block, as lifelines is not installed")
                continue
            padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback names the page's own line
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(padding + block[1], str(page), "exec"), namespace)
            plt.close("all")
            count += 1
    return count


def main() -> None:
    matplotlib.use("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    for page in pages:
        began = time.monotonic()
        if count := run(page):
            print(f"{page.name}: {count} blocks, {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
