"""Saved fits."""

import datetime
import decimal
import os
import pickle
from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayesgof as bg
from bayesgof import limits
from bayesgof.errors import FileFormatError, FormulaError, LimitError, OptionError
from bayesgof.inference import bridge
from bayesgof.io.saving import files, netcdf
from tests.models.support import METROPOLIS, cohort, draws_of, short_chains

DATA = cohort(40).assign(
    id=[f"č{i}" for i in range(40)], arm=pd.Categorical(np.resize(["ü/1", "b"], 40), ["ü/1", "z", "b"])
)
FULL = "Surv(entry, time, event) ~ ns(x, 2) + arm + strata(b) + offset(scale(o))"
PLAIN = "Surv(time, event) ~ x + arm"
GROUPED = "Surv(5 * ceiling(time / 5), event) ~ x + arm"
SHORT = {"draws": 100, "chains": 2, **METROPOLIS}
FITS = {
    "cox mle": partial(bg.fit_cox, FULL, method="mle", weights="o", subject="id"),
    "cox": partial(bg.fit_cox, FULL, counts="w", priors=bg.StudentT(3), cuts=np.array([3, 8]), **SHORT),
    "cox, no terms": partial(bg.fit_cox, "Surv(time, event) ~ 1", cuts=np.int64(3), **SHORT),
    "volf": partial(bg.fit_cox, PLAIN, likelihood="partial", **SHORT),
    "grouped mle": partial(bg.fit_cox, GROUPED, method="mle", ties="grouped"),
    "grouped": partial(bg.fit_cox, GROUPED, **SHORT),
    "censoring groups": partial(bg.fit_fine_gray, "Surv(time, status) ~ x", cause=1, censoring_groups="arm", **SHORT),
    "changepoint": partial(bg.fit_cox, PLAIN, baseline="changepoint", **SHORT),
    "fine-gray mle": partial(bg.fit_fine_gray, "Surv(time, status) ~ x", cause=np.int64(1), method="mle"),
    "fine-gray": partial(bg.fit_fine_gray, "Surv(time, status) ~ x", cause=1, **SHORT),
    "aalen wls": partial(bg.fit_aalen, PLAIN, method="wls"),
    "aalen": partial(bg.fit_aalen, PLAIN, draws=100, chains=2, random_seed=1),
    "aalen, no terms": partial(bg.fit_aalen, "Surv(time, event) ~ 1", cuts=2, draws=100, chains=2, random_seed=1),
    "lognormal mle": partial(bg.fit_parametric, FULL, family="lognormal", method="mle", weights="o"),
    "weibull": partial(bg.fit_parametric, FULL, family="weibull", **SHORT),
    "siler, no terms": partial(bg.fit_parametric, "Surv(time, event) ~ 1", family="siler", **SHORT),
}
COLUMNS = {
    "float32": np.float32([1.1, np.nan, np.inf, -0.0]),
    "uint64": np.uint64([0, 1, 2**63, 2**64 - 1]),
    "bool": [True, False, True, True],
    "Int64": pd.array([1, None, 2**62 + 1, 4], "Int64"),
    "Float64": pd.array([0.1, None, 3, 4], "Float64"),
    "boolean": pd.array([True, None, False, True], "boolean"),
    "string": pd.array(["a", None, "", "nan"], "string"),
    "text": ["<b>", np.nan, "年齢", "a\0b"],
    "mixed": np.array([1, "1", None, 2.5], dtype=object),
    "ordered": pd.Categorical([3, None, 1, 3], [3, 2, 1], ordered=True),
    "no levels": pd.Categorical([np.nan] * 4, np.empty(0)),
    "binned": pd.cut([1, 2, 3, 4], 2),
    "dates": pd.to_datetime(["2020-01-01", None, "1900-05-05", "2020-01-01"]).as_unit("s"),
    "zoned": pd.date_range("2020-03-28", periods=4, tz="Europe/Prague"),
    "fixed offset": pd.date_range("2020-03-28", periods=4, tz="+05:30"),
    "durations": pd.to_timedelta([1, None, 3, 4], unit="h"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "objects": [datetime.date(2020, 1, 2), datetime.time(3, 4), decimal.Decimal("1.10"), datetime.timedelta(days=-1.5)],
    "tuples": pd.Series([(1, "a"), (2, "b"), (3, "c"), (4, "d")]).array,
}
TINY = pd.DataFrame({"time": [1.0, 2, 3, 4], "event": [1, 1, 0, 1], "x": [1.0, 0, 2, 0.5]})


def tiny_fit(data=TINY):
    return bg.fit_cox("Surv(time, event) ~ x", data, method="mle")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore::bayesgof.errors.SeparationWarning")
def test_every_model_comes_back_whole(name, path):
    with short_chains():
        fit = FITS[name](DATA)
    fit.save(path, keep="all")
    loaded = bg.load(path)
    assert repr(loaded) == repr(fit)
    for ask in (
        lambda fit: fit.data,
        lambda fit: fit.summary(),
        lambda fit: fit.survival(DATA[:3], [1, 5, 20]),
        lambda fit: bg.residuals(fit, by_subject=True).to_frame(),
        lambda fit: bg.residual_bands(fit, "w", n_resamples=50, random_seed=1).curves,
    ):
        assert_frame_equal(ask(loaded), ask(fit), rtol=1e-9)
    loaded.save(path)
    assert repr(bg.load(path)) == repr(fit)
    if fit.sampler:
        for group in ("posterior", "log_likelihood"):
            for variable, values in fit.idata[group].data_vars.items():
                assert values.identical(loaded.idata[group][variable])


@pytest.mark.parametrize("name", COLUMNS)
def test_odd_columns_and_indexes(name, path):
    data = TINY.assign(odd=COLUMNS[name])
    for frame in (data, data.set_index("odd")):
        tiny_fit(frame).save(path, keep="all")
        assert_frame_equal(bg.load(path).data, frame, check_exact=True, check_freq=False)
        tiny_fit(frame).save(path)
        assert bg.load(path).data.to_dict("list") == TINY.to_dict("list")


def test_a_multiindex_and_repeated_names(path):
    data = TINY.assign(a=1, b="z").set_axis(["time", "event", "x", "", ""], axis=1)
    data.index = pd.MultiIndex.from_arrays([list("aabb"), [1, 1, 2, 3]], names=["site", None])
    tiny_fit(data).save(path, keep="all")
    assert_frame_equal(bg.load(path).data, data)


def test_a_time_zone_without_a_name_keeps_its_instants(path):
    data = TINY.assign(when=pd.date_range("2020-03-28", periods=4, tz=tz.tzoffset(None, 3600)))
    tiny_fit(data).save(path, keep="all")
    assert (bg.load(path).data["when"] == data["when"]).all()


def test_arviz_reads_the_file(path):
    fit = bg.fit_cox(PLAIN, DATA, **METROPOLIS)
    fit.save(path)
    idata = bridge.arviz().from_netcdf(path)
    assert_array_equal(idata["posterior"]["beta"].sel(term="arm[T.b]"), draws_of(fit, "beta")[..., 1])
    assert bridge.arviz().summary(idata, var_names=["beta"]).index.tolist() == ["beta[x]", "beta[arm[T.b]]"]


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr)
def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch, fault):
    def fail(descriptor):
        raise fault

    tiny_fit().save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(FileFormatError if isinstance(fault, OSError) else KeyboardInterrupt):
        tiny_fit(TINY.assign(more=1)).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_what_cannot_be_written(path):
    with pytest.raises(FileFormatError, match="'odd' holds set objects"):
        tiny_fit(TINY.assign(odd=[{1}] * 4)).save(path, keep=["odd"])
    for target in (path / "missing" / "fit.nc", path.parent):
        with pytest.raises(FileFormatError, match="cannot write"):
            tiny_fit().save(target)
    with pytest.raises(OptionError):
        tiny_fit().save(3)
    assert not list(path.parent.iterdir())


def test_truncated_files(path):
    tiny_fit().save(path)
    whole = path.read_bytes()
    for size in (8, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(FileFormatError, match="truncated or damaged"):
            bg.load(path)


def test_one_flipped_bit_in_the_stored_arrays_is_noticed(path):
    with short_chains():
        FITS["cox"](DATA[["entry", "time", "event", "x", "b", "o", "w", "arm"]]).save(path)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        places = [one.id.get_offset() for group in file.values() for one in group.values() if not one.is_scale]
    assert len(places) > 20
    for place in places[::4]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(FileFormatError, match="damaged"):
            bg.load(path)


def test_foreign_newer_and_missing_files(path, monkeypatch):
    for content in (b"", b"time,event\n1,1\n", pickle.dumps(TINY)):
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match="not a saved bayesgof fit"):
            bg.load(path)
    TINY.to_xarray().to_netcdf(path, engine="h5netcdf")
    with pytest.raises(FileFormatError, match="use from_posterior"):
        bg.load(path)
    for absent, message in ((path.with_name("other.nc"), "does not exist"), (path.parent, "is not a file")):
        with pytest.raises(FileFormatError, match=message):
            bg.load(absent)
    path.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", files.FORMAT_VERSION + 1)
        tiny_fit().save(path)
    with pytest.raises(FileFormatError, match="upgrade bayesgof"):
        bg.load(path)
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(LimitError):
        bg.load(path)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda header: header["choices"].update(cure=0.3), "cure"),
        (lambda header: header["terms"].update(lags=[]), "lags"),
        (lambda header: header["call"]["arguments"]["dict"].update(background=None), "background"),
        (lambda header: header["call"].update(function="fit_joint"), "fit_joint"),
        (lambda header: header["table"].update(states=[]), "states"),
        (lambda header: header.update(transitions={}), "transitions"),
    ],
)
def test_unknown_content_is_refused_by_name(path, change, named):
    tiny_fit().save(path)
    with path.open("rb") as stream:
        contents = netcdf.read(stream, path, path.stat().st_size, files.FORMAT_VERSION)
    change(contents.header)
    netcdf.write(contents, path)
    with pytest.raises(FileFormatError, match=f"{named}.*does not know"):
        bg.load(path)


def test_unknown_arrays_and_groups_are_refused(path):
    tiny_fit().save(path)
    with path.open("rb") as stream:
        contents = netcdf.read(stream, path, path.stat().st_size, files.FORMAT_VERSION)
    netcdf.write(contents._replace(arrays=contents.arrays | {"rows_state": np.ones(4)}), path)
    with pytest.raises(FileFormatError, match="state.*does not know"):
        bg.load(path)
    tiny_fit().save(path)
    with h5py.File(path, "a") as file:
        file.create_group("transitions")
    with pytest.raises(FileFormatError, match="transitions.*does not know"):
        bg.load(path)


@pytest.mark.parametrize("term", ["open({}, 'w')", "I(__import__('os').mkdir({}))", "log(x + 1)"])
def test_a_formula_in_a_file_runs_no_code_and_must_give_the_saved_design(path, term):
    model = tiny_fit()._model
    formula = "Surv(time, event) ~ " + term.format(repr(str(path.with_name("made"))))
    files.write_model(replace(model, table=replace(model.table, formula=formula, _design=None)), path)
    loaded = bg.load(path)
    assert formula in repr(loaded)
    with pytest.raises(FormulaError):
        loaded.survival(TINY)
    assert list(path.parent.iterdir()) == [path]
