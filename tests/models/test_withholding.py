"""A fit takes no names, record numbers or unused columns into a file, and replaces no file of another kind."""

import pickle
import re
from functools import cache, partial

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import bayesgof as bg
from bayesgof.errors import DataError, FileFormatError, FormulaError, OptionError, ValidityWarning, unwarned
from bayesgof.inference import bridge
from tests.models.kinds import outside
from tests.models.support import cohort

pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.BayesgofWarning")

N = 90
FIRST_NUMBER = 73_514_000
RECORD_NUMBERS = FIRST_NUMBER + np.random.default_rng(0).permutation(N)


def patients():
    """Everything private is a record number, or has the word SECRET in it. One row is dropped for its missing x."""
    names = [f"SECRET name {i}" for i in range(N)]
    data = cohort(N).assign(
        who=names,
        number=RECORD_NUMBERS,
        listed=pd.Categorical(names),
        household=[f"SECRET household {i // 2}" for i in range(N)],
        patient=RECORD_NUMBERS[np.arange(N) // 3],
        centre=np.resize(["Brno", "Graz", "Linz", "Pécs", "Ulm"], N),
        arm=pd.Categorical(np.resize(["a", "b"], N), ["a", "SECRET level", "b"]),
        SECRET_column=1.0,
    )
    data.index = pd.MultiIndex.from_arrays([names, RECORD_NUMBERS], names=["SECRET index", None])
    data.attrs["source"] = "SECRET register"
    return data.assign(x=data["x"].where(np.arange(N) != 4))


DATA = patients()
MIDDLE = (DATA["entry"] + DATA["time"]) / 2
SPELLS = pd.concat([DATA.assign(time=MIDDLE, event=0), DATA.assign(entry=MIDDLE)])
RECURRENCES = pd.concat([DATA.assign(time=MIDDLE), DATA.assign(entry=MIDDLE)])
RIGHT = "Surv(time, event) ~ x + arm"
SPLIT = "Surv(entry, time, event) ~ x + arm"
VISITS = "Surv(5 * ceiling(time / 5), event) ~ x + arm"
CAUSES = "Surv(time, status) ~ x + arm"
MLE = {"method": "mle"}
SHORT = {"draws": 30, "tune": 40, "chains": 1, "random_seed": 1, "progressbar": False}
QUICK = {"sampler": "metropolis", **SHORT}
cox, parametric, aalen, fine_gray = bg.fit_cox, bg.fit_parametric, bg.fit_aalen, partial(bg.fit_fine_gray, cause=1)
KINDS = {
    "cox": (cox, RIGHT + " + strata(centre)", DATA.set_index("number"), MLE),
    "subjects by name": (cox, SPLIT, SPELLS, {"subject": "who", **QUICK}),
    "subjects by number": (parametric, SPLIT, SPELLS, {"subject": "number", "family": "weibull", **QUICK}),
    "subjects by category": (aalen, SPLIT, SPELLS, {"subject": "listed", "method": "ols"}),
    "subjects by row": (cox, SPLIT, SPELLS, {"subject": SPELLS["listed"], "weights": SPELLS["o"], **MLE}),
    "joined by cluster": (cox, SPLIT + " + cluster(number)", SPELLS, MLE),
    "recurrent": (cox, SPLIT, RECURRENCES, {"subject": "who", **QUICK}),
    "clusters": (parametric, RIGHT + " + cluster(household)", DATA, {"family": "lognormal", **MLE}),
    "counts": (aalen, RIGHT, DATA, {"counts": "w", "cuts": 2, **SHORT}),
    "counts by row": (cox, RIGHT, DATA, {"counts": DATA["w"], "subject": "who", "likelihood": "partial", **QUICK}),
    "sampling weights": (cox, RIGHT, DATA, {"weights": "o", **QUICK}),
    "grouped": (cox, VISITS, DATA, {"ties": "grouped", "robust": True, "subject": "who", **MLE}),
    "grouped posterior": (cox, VISITS, DATA, {"ties": "grouped", **QUICK}),
    "periods": (cox, "Surv(time, event) ~ tv(x, cuts=6) + cluster(household)", DATA, QUICK),
    "fine gray": (fine_gray, CAUSES + " + cluster(household)", DATA, {"censoring_groups": "g == 1", **MLE}),
    "fine gray by row": (fine_gray, CAUSES, DATA, {"censoring_groups": DATA["arm"], **QUICK}),
    "frailty of subjects": (cox, SPLIT + " + (1 | who)", RECURRENCES.assign(entry=[0] * N + [*MIDDLE]), SHORT),
    "frailty of gap times": (parametric, RIGHT + " + (1 | patient)", DATA, {"family": "weibull", **SHORT}),
    "frailty of centres": (cox, VISITS + " + (1 | centre)", DATA, {"subject": "who", "ties": "grouped", **SHORT}),
}
POSTERIORS = [kind for kind, (*_, options) in KINDS.items() if "draws" in options]


@cache
def fit_of(kind):
    function, formula, data, options = KINDS[kind]
    with unwarned():
        return function(formula, data, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def reloaded(fit, path, **options):
    fit.save(path, **options)
    return bg.load(path)


def leaks_in(content):
    """What is private among some bytes: as text, or as a binary number."""
    private = [b"SECRET", "SECRET".encode("utf-32-le")]
    private += [number.astype(kind).tobytes() for number in RECORD_NUMBERS for kind in ("<i8", "<f8")]
    written = re.findall(rb"(?<![0-9.])%d" % (FIRST_NUMBER // 100), content)  # but not among a draw's decimals
    return written + [secret for secret in private if secret in content]


def leaks_in_file(path):
    """Among its bytes, and among the values of all its variables."""
    parts = [path.read_bytes()]

    def decode(name, node):
        if isinstance(node, h5py.Dataset):
            parts.append(repr(node[...].tolist()).encode())

    with h5py.File(path) as file:
        file.visititems(decode)
    return leaks_in(b" ".join(parts))


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_holds_nothing_private_unless_all_is_kept(kind, path):
    fit = fit_of(kind)
    before = fit.data
    loaded = reloaded(fit, path)
    assert leaks_in_file(path) == [] and leaks_in(pickle.dumps(loaded)) == []
    assert_frame_equal(fit.data, before)
    assert_frame_equal(reloaded(loaded, path).data, loaded.data)

    assert_frame_equal(reloaded(fit, path, keep="all").data, before)
    assert b"SECRET" in leaks_in_file(path) and len(leaks_in_file(path)) > N / 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_gives_the_same_numbers(kind, path):
    fit = fit_of(kind)
    loaded = reloaded(fit, path)
    assert repr(loaded) == repr(fit)
    assert_frame_equal(loaded.summary(), fit.summary())
    assert_allclose(bg.residuals(loaded, by_subject=True), bg.residuals(fit, by_subject=True))
    bands = [bg.residual_bands(one, "x", n_resamples=39, random_seed=1).table for one in (loaded, fit)]
    assert_frame_equal(*bands)
    if not fit.sampler or fit.sampler == "metropolis":
        assert_frame_equal(loaded.refit().summary(), fit.summary())
    if not fit._model.table.recurrent:
        own = [one.survival(one.data[:4], 5)["estimate"] for one in (loaded, fit)]
        assert_allclose(*own)


@pytest.mark.parametrize("kind", ["cox", "clusters", "counts", "fine gray", "frailty of centres"])
def test_new_data_with_real_labels_get_the_same_results(kind, path):
    fit = fit_of(kind)
    loaded = reloaded(fit, path)
    new = DATA[10:]
    assert_frame_equal(loaded.survival(new, 5), fit.survival(new, 5))
    assert_frame_equal(*(bg.validate(one, new, time=5, random_seed=1).table for one in (loaded, fit)))


@pytest.mark.parametrize("kind", ["subjects by row", "clusters"])
def test_a_loaded_fit_gets_the_same_report(kind, path):
    fit = fit_of(kind)
    reports = [bg.check(one, n_resamples=39, random_seed=1) for one in (reloaded(fit, path), fit)]
    assert_allclose(reports[0].table["pvalue"], reports[1].table["pvalue"])


def test_no_real_label_and_no_code_of_another_cohort_finds_a_coded_frailty(path):
    fit = fit_of("frailty of gap times")
    loaded = reloaded(fit, path)
    others = reloaded(fit.refit(data=DATA[::-1]), path).data["patient"][:3].tolist()
    as_new = fit.survival({"x": 3, "arm": "a"}, 5)["estimate"][0]
    for labels in ([0, 1, 2], RECORD_NUMBERS[:3], ["#1", "#2", "#3"], others):
        with pytest.warns(ValidityWarning, match=re.escape("keep=['patient']")):
            assert_allclose(loaded.survival({"x": 3, "arm": "a", "patient": labels}, 5)["estimate"], as_new)

    known = {"x": 3, "arm": "a", "patient": RECORD_NUMBERS[:3]}
    assert_frame_equal(reloaded(fit, path, keep=["patient"]).survival(known, 5), fit.survival(known, 5))
    assert not np.isclose(fit.survival(known, 5)["estimate"], as_new).any()


def test_the_users_own_index_never_lines_up_with_the_wrong_rows(path):
    lung = bg.datasets.load_lung()
    loaded = reloaded(bg.fit_cox("Surv(time, status == 2) ~ wt.loss", lung, **MLE), path)
    assert loaded.data.index[:2].tolist() == ["#1", "#2"]
    with pytest.raises(DataError, match="index does not cover"):
        bg.residual_bands(loaded, lung["sex"])


def test_labels_that_only_count_the_rows_or_subjects_stay(path):
    heart = bg.datasets.load_heart()
    loaded = reloaded(bg.fit_cox("Surv(start, stop, event) ~ age", heart, subject="id", **MLE), path)
    assert_frame_equal(loaded.data, heart[["start", "stop", "event", "age", "id"]])


def test_keep_adds_columns_and_a_missing_one_points_to_it(path):
    fit = fit_of("clusters")
    loaded = reloaded(fit, path)
    assert list(loaded.data) == ["time", "event", "x", "household", "arm"]
    wider = fit.formula + " + b"
    for ask in (
        lambda one: one.refit(wider).coef,
        lambda one: bg.residual_bands(one.refit(), "b", n_resamples=39, random_seed=1).table["pvalue"],
        lambda one: bg.check(one, candidates=["b"], n_resamples=39, random_seed=1).table["pvalue"],
    ):
        with pytest.raises(FormulaError, match=re.escape("save it with keep=['b'], or refit with data=")):
            ask(loaded)
        assert_allclose(ask(reloaded(fit, path, keep=["b"])), ask(fit))
    assert leaks_in_file(path) == []
    assert_allclose(loaded.refit(wider, data=DATA).coef, fit.refit(wider).coef)
    assert_array_equal(reloaded(fit, path, keep="household").data["household"], fit.data["household"])


@pytest.mark.parametrize(("keep", "error"), [(["centr"], FormulaError), (True, OptionError), ([1], OptionError)])
def test_keep_must_name_columns(keep, error, path):
    with pytest.raises(error, match="did you mean 'centre'|keep must be"):
        fit_of("cox").save(path, keep=keep)
    assert not path.exists()


def test_subjects_labels_that_a_term_reads_are_stored_only_on_request(path):
    fit = bg.fit_cox("Surv(entry, time, event) ~ x + center(number)", SPELLS, subject="number", **MLE)
    with pytest.raises(OptionError, match=re.escape("keep=['number']")):
        fit.save(path)
    assert_frame_equal(reloaded(fit, path, keep=["number"]).survival(DATA[:2], 5), fit.survival(DATA[:2], 5))


def test_a_comparison_keeps_the_order_of_levels_that_no_row_has(path):
    grade = pd.Categorical(np.resize(["low", "high"], N), ["low", "middle", "high"], ordered=True)
    fit = bg.fit_cox("Surv(time, event) ~ I(grade >= 'middle')", DATA.assign(grade=grade), **MLE)
    new = {"grade": ["low", "middle"]}
    assert_frame_equal(reloaded(fit, path).survival(new, 5), fit.survival(new, 5))


@pytest.mark.parametrize("kind", [*POSTERIORS, "outside"])
def test_idata_holds_nothing_private_when_pickled_or_written(kind, path):
    fit = outside("Surv(time, event) ~ b", DATA) if kind == "outside" else fit_of(kind)
    content = pickle.dumps(fit.idata)
    assert leaks_in(content) == [] and b"bayesgof.models" not in content
    copy = pickle.loads(content)
    for group in ("posterior", "log_likelihood"):
        for name, values in fit.idata[group].data_vars.items():
            assert values.identical(copy[group][name])
    fit.idata.to_netcdf(path, engine="h5netcdf")
    assert leaks_in_file(path) == []


def test_the_pymc_model_has_the_codes_of_idata():
    pm, _ = bridge.pymc()
    fit = fit_of("frailty of gap times")
    assert leaks_in(repr(fit.pymc_model.coords).encode()) == []
    assert list(fit.pymc_model.coords["subject"]) == fit.idata["log_likelihood"]["subject"].values.tolist()
    # PyMC would draw the frailties anew from their prior if it found other labels in the model.
    again = pm.sample_posterior_predictive(fit.idata, fit.pymc_model, var_names=["log_frailty"], progressbar=False)
    assert_allclose(again["posterior_predictive"]["log_frailty"], fit.idata["posterior"]["log_frailty"])


def test_a_pickled_fit_is_whole():
    fit = fit_of("subjects by name")
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).data, fit.data)


@cache
def writers():
    fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), **MLE)
    report = bg.check(fit, n_resamples=39, random_seed=1)
    return {"fit": fit.save, "report": report.to_html, "repair": bg.repair(fit, random_seed=1).to_html}


OTHER_FILES = {
    "csv": lambda path: DATA.to_csv(path),
    "table in html": lambda path: path.write_text("<!DOCTYPE html>\n" + DATA.to_html(), encoding="utf-8"),
    "netcdf": lambda path: cohort().to_xarray().to_netcdf(path, engine="h5netcdf"),
    "damaged hdf5": lambda path: path.write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(200)),
}


@pytest.mark.parametrize("writer", ["fit", "report", "repair"])
@pytest.mark.parametrize("other", [*OTHER_FILES, "ours"])
def test_no_file_of_another_kind_is_replaced(writer, other, path):
    write_other = OTHER_FILES.get(other) or writers()["report" if writer == "fit" else "fit"]
    write_other(path)
    before = path.read_bytes()
    link = path.with_name("link.html")
    link.symlink_to(path)
    for target in (path, link):
        with pytest.raises(FileFormatError, match=r"will not overwrite .* name another file"):
            writers()[writer](target)
    assert path.read_bytes() == before and sorted(path.parent.iterdir()) == [path, link]


def test_an_empty_file_and_one_of_the_same_kind_are_replaced(path):
    path.touch()
    fit_of("clusters").save(path)
    assert reloaded(fit_of("cox"), path).formula == fit_of("cox").formula
    page = path.with_name("page")
    for writer in ("report", "repair", "report"):
        assert writers()[writer](page).encode() == page.read_bytes()
