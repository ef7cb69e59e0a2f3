"""Measure bayesgof beside its peers, into docs/tables. Needs lifelines, Bambi, scikit-survival, mets and flexsurv."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.states import rotterdam_rows
from tests.benchmarks.work import cohort
from tests.studies.common import markdown
from tests.studies.visits import SCHEDULES

HERE = Path(__file__).parent
FIRST_ANSWER = """
import bayesgof as bg
formula = "Surv(time, status == 2) ~ age + edema + bili + log(albumin) + log(protime)"
bg.check(bg.{call}formula=formula, data=bg.datasets.load_pbc(), random_seed=1), random_seed=1)
"""


def measure(command, **environment):
    """What a command prints as its last line, with its peak memory in GB and its wall time."""
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment, cwd=HERE.parents[1]
    ) as process:
        output = process.stdout.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    found = json.loads(output.splitlines()[-1]) if output else {}
    return found | {"memory": usage.ru_maxrss / 1e6, "wall": time.perf_counter() - began}


def python(*arguments, **environment):
    return measure([sys.executable, "-m", "tests.benchmarks.work", *map(str, arguments)], **environment)


def r(work, n, p=5, program="Rscript"):
    with tempfile.TemporaryDirectory() as folder:
        cohort(n, p)[0].to_csv(Path(folder, "data.csv"), index=False)
        return measure([program, HERE / "peers.R", work, Path(folder, "data.csv")])


def cell(result, key="seconds"):
    return f"{result[key]:.3g} s, {result['memory']:.2f} GB"


def row(work, ours, name, peer):
    ratio = f"{peer['seconds'] / ours['seconds']:.3g} times as fast"
    return {"Work": work, "bayesgof": cell(ours), "Peer": f"{name}: {cell(peer)}", "Result": ratio}


def speed():
    for n, label in (("pbc", "PBC"), (5000, "5,000 rows")):
        peer = python("poisson_table", n)
        for sampler in ("auto", "nuts"):
            ours = python("ours_sampling", n, sampler)
            rates = [ours["ess"] / ours["seconds"], peer["ess"] / peer["seconds"]]
            yield {
                "Work": f"Effective draws, {label}, " + ("default" if sampler == "auto" else f'`"{sampler}"`'),
                "bayesgof": f"{rates[0]:,.0f} a second, {ours['memory']:.2f} GB",
                "Peer": f"Poisson table: {rates[1]:,.0f} a second, {peer['memory']:.2f} GB",
                "Result": f"{rates[0] / rates[1]:.3g} times as many",
            }
    for n in (10_000, 100_000):
        yield row(
            f"Proportionality test, {n:,} rows",
            python("resampling", "proportionality_test", n),
            "`mets::gof`",
            r("gof", n),
        )
    ours = python("resampling", "functional_form_test", 1000)
    yield row("Functional form test, 1,000 rows", ours, "`gofZ.phreg`", r("gofZ", 1000))
    work, ours = "Partial likelihood and Schoenfeld test, 100,000 rows", python("partial_likelihood", 100_000)
    yield row(work, ours, "`coxph`, `cox.zph`", r("coxph", 100_000))
    yield row(work, ours, "lifelines", python("lifelines_fit", 100_000))
    imports = [
        min((measure([sys.executable, "-c", f"import {name}"]) for _ in range(2)), key=lambda one: one["wall"])
        for name in ("bayesgof", "pymc")
    ]
    yield row(
        "`import bayesgof`",
        imports[0] | {"seconds": imports[0]["wall"]},
        "`import pymc`",
        imports[1] | {"seconds": imports[1]["wall"]},
    )


def refits():
    one = python("refits")
    yield {
        "`martingale_survival_test`, 999 refits": f"{one['seconds']:.2f} s",
        '`fit_cox`, `sampler="nuts"`': f"{one['fit']:.2f} s",
        "Ratio": f"{one['seconds'] / one['fit']:.2f}",
    }


def million():
    small, large = python("fit_and_check", 100_000), python("fit_and_check", 1_000_000)
    for n, one in (("100,000", small), ("1,000,000", large)):
        ratio = f"{one['seconds'] / small['seconds']:.1f}"
        yield {
            "Rows": n,
            "Fit and check": cell(one),
            "Of which the fit": f"{one['fit']:.3g} s ({one['sampler']})",
            "Ratio": ratio,
        }


def scaling():
    for test in ("proportionality_test", "functional_form_test"):
        for model, multipliers in (("cox", "liu"), ("fine-gray", "liu")):
            sizes = {f"{n:,} rows": cell(python("resampling", test, n, model, multipliers)) for n in (10_000, 100_000)}
            yield {"Test": f"`{test}`", "Model": model.title(), "Multipliers": multipliers.title()} | sizes


def _terms(*arguments):
    return measure([sys.executable, "-m", "tests.benchmarks.terms", *map(str, arguments)])


def terms_speed():
    runs = {"bayesgof": _terms("ours", 5000), "Poisson table": _terms("poisson_table", 5000)}
    rates = {name: one["ess"] / one["seconds"] for name, one in runs.items()}
    for name, one in runs.items():
        yield {
            "Model": name,
            "Sampling": cell(one),
            "Effective draws": f"{one['ess']:,.0f}",
            "A second": f"{rates[name]:.3g}",
            "Ratio": f"{rates[name] / rates['Poisson table']:.3g}",
            "Divergences": one["divergences"],
            "Posterior means of the two sd": ", ".join(map(str, one["sd"])),
        }


def terms_scaling():
    for model, label in (("tv", "`tv(x)`"), ("frailty", "`(1 \\| g)`"), ("cluster", "`cluster(g)`")):
        small, large = (_terms("fit_and_check", n, model) for n in (25_000, 100_000))
        yield {
            "Term": label,
            "25,000 rows": cell(small),
            "100,000 rows": cell(large),
            "Of which the fit": f"{large['fit']:.3g} s",
            "Least effective draws": f"{large['ess']:,.0f}",
            "Ratio of times": f"{large['seconds'] / small['seconds']:.1f}",
        }


def outside():
    for library, n in (("Bambi", 500), ("PyMC", 500), ("PyMC", 5000), ("PyMC", 50_000)):
        one = measure([sys.executable, "-m", "tests.benchmarks.outside", library, str(n)])
        yield {
            "Model": f"{library}, {n:,} rows",
            "Sampling": f"{one['sampling']:.3g} s" if one["sampling"] else "",
            "Reading it": f"{one['converting']:.3g} s",
            "`check`": cell(one),
            "First finding": one["first"],
        }


def flexible():
    """BAYESGOF_FLEXSURV may name another Rscript, which has flexsurv."""
    for family in ("generalised_gamma", "spline"):
        peer = r(family, 100_000, p=4, program=os.environ.get("BAYESGOF_FLEXSURV", "Rscript"))
        for method, words in (("mle", "maximum"), ("mcmc", "posterior")):
            ours = python("flexible", family, method)
            assert ours.get("log_likelihood", 0) > peer["log_likelihood"] - 1e-5
            yield row(f"`{family}`, {words}", ours, "flexsurv's maximum", peer)


def interval_speed():
    for model in ("cox", "weibull"):
        command = [sys.executable, "-m", "tests.benchmarks.intervals", model]
        exact = measure([*command, "exact"])
        row = {"Model": model.capitalize(), "Exact times": cell(exact)}
        for schedule in SCHEDULES:
            one = measure([*command, schedule])
            row[schedule.capitalize()] = f"{cell(one)} ({one['seconds'] / exact['seconds']:.1f} times)"
        yield row


def _states(work):
    return measure([sys.executable, "-m", "tests.benchmarks.states", str(work)])


def state_speed():
    """BAYESGOF_FLEXSURV may name another Rscript, which has mstate."""
    with tempfile.TemporaryDirectory() as folder:
        rotterdam_rows().to_csv(Path(folder, "rows.csv"), index=False)
        peer = measure([os.environ.get("BAYESGOF_FLEXSURV", "Rscript"), HERE / "states.R", Path(folder, "rows.csv")])
    for method, words in (("mle", "maximum"), ("mcmc", "posterior")):
        yield row(f"100 subjects, {words}", _states(method), "`msfit` and `probtrans`", peer)


def state_scaling():
    for n in (10_000, 30_000, 100_000):
        one = _states(n)
        yield {"Subjects": f"{n:,}", "Fit": f"{one['fit']:.3g} s", "`check`": cell(one)}


def repair_speed():
    """BAYESGOF_PEER may name a checkout of another version, which is then timed on the same work."""
    script = HERE / "repair.py"
    homes = {"This version": str(HERE.parents[1]), "The other version": os.environ.get("BAYESGOF_PEER")}
    for name, home in homes.items():
        if home:
            one = measure([sys.executable, script], PYTHONPATH=home)
            yield {
                "Version": name,
                "`repair`": cell(one),
                "Printing it": f"{one['printing']:.2g} s",
                "Changes": one["changes"],
                "Result": f"`{one['terms']}`",
            }


def _validation(*arguments):
    return measure([sys.executable, "-m", "tests.benchmarks.validation", *map(str, arguments)])


def measures():
    for n in (10_000, 100_000):
        ours, peer = _validation("ours", n), _validation("peer", n)
        for name in ("harrell_c", "uno_c", "auc", "brier"):
            yield {
                "Rows": f"{n:,}",
                "Measure": f"`{name}`",
                "bayesgof": f"{ours[name]['seconds']:.3g} s",
                "scikit-survival": f"{peer[name]['seconds']:.3g} s",
                "Times as fast": f"{peer[name]['seconds'] / ours[name]['seconds']:,.1f}",
                "Difference in value": f"{abs(ours[name]['value'] - peer[name]['value']):.0e}",
            }


def validation_scaling():
    for n in (10_000, 100_000, 1_000_000):
        one = _validation("whole", n)
        yield {"Rows": f"{n:,}", "`validate`": cell(one | one["validate"])}


def _seconds(interpreter, arguments, **environment):
    """The wall time of a new process. It may keep bytecode, as an installed package has it."""
    variables = os.environ | environment | {"PYTHONPATH": str(HERE.parents[1]), "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    subprocess.run([interpreter, *arguments], env=variables, check=True, capture_output=True)
    return time.perf_counter() - began


def _waits(interpreter, arguments):
    """The time on empty caches; and the least of three later ones, and of the imports of PyMC between them."""
    with tempfile.TemporaryDirectory() as root:
        caches = {"NUMBA_CACHE_DIR": f"{root}/numba", "PYTENSOR_FLAGS": f"base_compiledir={root}/pytensor"}
        first = _seconds(interpreter, arguments, **caches)
        runs = [[_seconds(interpreter, own, **caches) for own in (arguments, ["-c", "import pymc"])] for _ in range(3)]
    return first, *map(min, zip(*runs, strict=True))


def waiting():
    """BAYESGOF_PYTHONS lists the interpreters, as PATH lists folders. By default there is just this one."""
    with tempfile.TemporaryDirectory() as out:
        works = {
            "Cox fit and check": ["-c", FIRST_ANSWER.format(call="fit_cox(")],
            "Weibull fit and check": ["-c", FIRST_ANSWER.format(call="fit_parametric(family='weibull', ")],
            "`bayesgof demo`": ["-m", "bayesgof", "demo", "--out", out],
        }
        for interpreter in os.environ.get("BAYESGOF_PYTHONS", sys.executable).split(os.pathsep):
            version = subprocess.check_output([interpreter, "-V"], text=True).split()[1].rpartition(".")[0]
            for name, arguments in works.items():
                first, later, pymc = _waits(interpreter, arguments)
                yield {
                    "Python": version,
                    "Work": name,
                    "Empty caches": f"{first:.1f} s",
                    "A later process": f"{later:.1f} s",
                    "`import pymc`": f"{pymc:.1f} s",
                    "Ratio": f"{later / pymc:.1f}",
                }


def main():
    fitting = speed, refits, million, scaling, terms_speed, terms_scaling, flexible, interval_speed
    fitting += state_speed, state_scaling
    tables = {
        table.__name__: table for table in (*fitting, outside, repair_speed, measures, validation_scaling, waiting)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(tables)}")
    parser.add_argument("--out", type=Path, default=HERE.parents[1] / "docs" / "tables")
    options = parser.parse_args()
    for name in options.names or tables:
        rows = []
        for one in tables[name]():
            print(*one.values(), sep=" | ", flush=True)
            rows.append(one)
        (options.out / f"{name}.md").write_text(markdown(rows))


if __name__ == "__main__":
    main()
