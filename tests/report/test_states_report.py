"""`check`, `repair`, `validate` and the command on a multi-state fit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.cli import main
from bayesgof.errors import NotApplicableError
from tests.studies.histories import FORMULA, LAST, READING, histories

RUN = {"random_seed": 1, "progressbar": False}


def drawn(n=800, design=3, **truth):
    return histories(np.random.default_rng(1), n, design, **truth)


def fitted(data, formula=FORMULA, **options):
    return bg.fit_multistate(formula, data, method="mle", **READING, **options)


@pytest.mark.parametrize(
    ("truth", "options", "transition", "kind", "remedy"),
    [
        ({"bend": 0.4, "faulty": ("well", "ill")}, {}, "well -> ill", "functional_form", "s(x)"),
        ({"entry": -1.2}, {}, "ill -> dead", "markov", "+ time_entered"),
        ({"restart": 2.5}, {}, "ill -> dead", "markov", "stop - time_entered"),
        ({"restart": 2.5, "entry": -1.2}, {}, "ill -> dead", "markov", "'dead') ~ x + arm + time_entered"),
        ({"restart": 2.5}, {"family": "weibull"}, "ill -> dead", "markov", "stop - time_entered"),
        ({"restart": 2.5, "design": 6, "faulty": ("ill", "well")}, {}, "ill -> well", "markov", "stop - time_entered"),
    ],
)
def test_a_fault_is_named_with_its_transition_and_mended(truth, options, transition, kind, remedy):
    fit = fitted(drawn(**truth), **options)
    report = bg.check(fit, **RUN)
    first = report.findings.iloc[0]
    assert (first["transition"], first["kind"]) == (transition, kind) and remedy in first["remedy"]

    pasted = next(line for line in str(report).splitlines() if "Remedy:" in line).split("Remedy: ")[1]
    assert eval(pasted).transitions[transition].formula == first["remedy"]
    assert not len(bg.check(fit.refit(first["remedy"], **first["options"]), **RUN).findings)

    repaired = bg.repair(fit, **RUN)
    assert repaired.steps[["transition", "formula"]].to_numpy().tolist() == [[transition, first["remedy"]]]
    assert json.loads(repaired.to_json())["repair"]["outcome"] == "After 1 step, there is no evidence of misfit."
    assert f"Repaired {transition}" in str(repaired) and "percentage" in repaired.to_html()
    for label, moved in repaired.coefficients.iterrows():
        key, term = label.split(": ")
        assert moved["before"] == fit.transitions[key].coef[term]
        assert moved["after"] == repaired.fit.transitions[key].coef[term]
    assert len(json.loads(repaired.to_json())["repair"]["coefficients"]) == len(repaired.coefficients) > 0


def test_a_repaired_posterior_is_repaired_again_in_each_fold():
    fit = bg.fit_multistate(FORMULA, drawn(400, restart=2.5), **READING, **RUN)
    repaired = bg.repair(fit, exposure="arm", **RUN)
    assert "stop - time_entered" in repaired.fit.transitions[LAST].formula
    assert len(repaired.exposure) == 2 * 3
    assert "repeated in each fold" in str(bg.validate(repaired.fit, time=1.5, state="dead", folds=2, **RUN))


def test_the_markov_test_is_the_test_of_the_time_of_entry_as_a_candidate():
    fit = fitted(drawn(entry=-0.3))
    whole = bg.check(fit, **RUN).table.query("check == 'markov'")
    alone = bg.check(fit.transitions[LAST], candidates="time_entered", **RUN).table.query("check == 'candidates'")
    assert whole["transition"].tolist() == ["ill -> dead"]
    assert whole["pvalue"].item() == pytest.approx(alone["pvalue"].item())


def test_predicted_occupancy_is_near_the_mean_of_the_subjects_probabilities():
    """The exponential is wrong here, so the differences are large."""
    fit = fitted(drawn(3000, restart=3.0, censors=False), family="exponential")
    curves = bg.occupancy_bands(fit, None, random_seed=1).curves.sort_values("time", kind="stable")
    means = fit.standardised(times=curves["time"].unique()).query("measure == 'probability'")
    assert curves["difference"].abs().max() > 0.03
    assert_allclose(curves["predicted"], means["estimate"], atol=0.01)


def test_occupancy_bands_find_a_column_that_was_left_out():
    fit = fitted(drawn(), formulas={("well", "ill"): "~ arm"})
    bands = bg.occupancy_bands(fit, "x", random_seed=1)
    clearest = bands.table.loc[bands.table["difference"].abs().idxmax()]
    assert bands.pvalue < 0.001 and clearest["transition"] == "well -> ill"
    is_outside = (
        (bands.curves["difference"].abs() > bands.curves["envelope"])
        .groupby([bands.curves["group"], bands.curves["state"]])
        .any()
    )
    assert (is_outside[bands.table.index] == (bands.table["pvalue"] <= 0.05)).all()
    with pytest.raises(NotApplicableError, match="by construction"):
        bg.occupancy_bands(fit, None)


def test_validation_scores_the_cumulative_incidence_against_aalen_and_johansen():
    data = drawn()
    fit = fitted(data[data["id"] < 400])
    new = data[data["id"] >= 400]
    first = new.groupby("id").head(1)
    result = bg.validate(fit, new, time=1.5, state="ill", censoring=None, **RUN)

    competing = fitted(data[data["id"] < 400].groupby("id").head(1))
    risks = competing.state_probabilities(first, 1.5).query("state == 'ill'")["estimate"]
    observed = bg.observed_curves("Surv(stop, state) ~ 1", first, times=1.5).table.query("state == 'ill'")["estimate"]
    assert_allclose(result.risk, risks, atol=2e-4)
    assert result.table.loc["observed_expected", "estimate"] == pytest.approx(observed.item() / result.risk.mean())


def test_a_call_for_one_hazard_points_to_the_transitions():
    with pytest.raises(NotApplicableError, match=r"fit.transitions\[\('well', "):
        bg.residual_bands(fitted(drawn(200)), "x")


def test_the_command(tmp_path, capsys):
    drawn(entry=-1.2).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--model multistate --subject id --initial well --family weibull --method mle --seed 1 --json"
    flags += f" --out {tmp_path}/a.html"
    assert main(["check", str(tmp_path / "rows.csv"), "--formula", FORMULA, *flags.split()]) == 0
    findings = pd.DataFrame(json.loads(capsys.readouterr().out)["findings"])
    assert findings.loc[0, ["transition", "kind"]].tolist() == ["ill -> dead", "markov"]
    assert "Markov" in (tmp_path / "a.html").read_text()
