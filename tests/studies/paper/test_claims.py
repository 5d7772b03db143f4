import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from thetasweep.studies.paper import measures
from thetasweep.studies.paper.claims import DIFFERS, HOLDS, UNDECIDED, Claim, above, within
from thetasweep.studies.paper.measures import Measure


def claim(accepted, *found):
    labelled = {str(index): measure for index, measure in enumerate(found)}
    return Claim("Figure 1", "", "", "", labelled, accepted, "%", why="the cause")


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        ([Measure(1, 2)], HOLDS),
        ([Measure(0, 3)], UNDECIDED),  # no significant difference, but no proof of agreement
        ([Measure(1, 2, freedom=3)], UNDECIDED),
        ([Measure(6, 1)], UNDECIDED),
        ([Measure(-7.1, 1)], DIFFERS),
        ([Measure(-7.1, 1), Measure(0, 1)], UNDECIDED),  # two chances to differ by luck
        ([Measure(-8, 1), Measure(0, 100)], DIFFERS),
        ([Measure(0, 1), Measure(0, 3)], UNDECIDED),
        ([Measure(math.nan, math.nan)], UNDECIDED),
    ],
)
def test_a_verdict_follows_from_the_intervals_and_the_margin(found, verdict):
    assert claim(within(5), *found).verdict == verdict


def test_a_row_is_strict_json_and_gives_a_cause_only_for_a_difference():
    rows = [claim(above(0), Measure(v, 1)).row("min") for v in (-9, 9, math.nan)]
    assert [row["why"] for row in json.loads(json.dumps(rows, allow_nan=False))] == [
        "the cause",
        "",
        "",
    ]


def test_a_wrong_verdict_is_rare_at_the_edge_of_the_margin():
    random, trials, verdicts = np.random.default_rng(1), 2000, []
    for netted, exact in random.normal([[105], [100]], 3, (trials, 2, 8)):
        a, b = (Measure(x.mean(), stats.sem(x), 7) for x in (netted, exact))
        verdicts.append(claim(within(5), a.change_from(b)).verdict)
    for wrong in (HOLDS, DIFFERS):
        assert verdicts.count(wrong) / trials < 0.025 + 3 * (0.025 / trials) ** 0.5


def test_the_jackknife_gives_a_mean_its_usual_error():
    values = xr.DataArray(np.random.default_rng(2).exponential(size=30), dims="realisation")
    assert measures.jackknife(np.mean, values).error == pytest.approx(stats.sem(values))


def test_a_few_runs_that_all_agree_do_not_prove_always():
    few, many = (measures.percentage(xr.DataArray(np.ones(n, bool))) for n in (10, 1000))
    assert claim(above(99), few).verdict == UNDECIDED
    assert claim(above(99), many).verdict == HOLDS


@pytest.mark.parametrize(
    ("measure", "text"),
    [
        (Measure(1.45861, 0.0047), "1.4586 ± 0.0047"),
        (Measure(-25.13, 2.04), "−25.1 ± 2.0"),
        (Measure(43210, 300), "(4.321 ± 0.030) × 10⁴"),
    ],
)
def test_a_measure_is_written_to_the_precision_of_its_error(measure, text):
    assert measure.text() == text
