"""A few of the studies of `make accuracy`."""

import numpy as np
import pytest
from support import shortcut_errors
from support.hard_studies import hard_study
from support.shortcut_errors import NOISE, TOLERANCE, Sample, compare, judge


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 40))]
)
def test_every_shortcut_is_within_five_percent(seed):
    findings = judge(seed, 6, ("strides", "tau", "split"))
    assert [str(finding) for finding in findings if finding.beyond_noise > TOLERANCE] == []


def test_the_hunt_sees_a_step_that_is_too_long(monkeypatch):
    assert "point source" in hard_study(6)[1]
    monkeypatch.setitem(shortcut_errors.SHORTCUTS, "split", {"method": "split", "epsilon": 0.12})
    (finding,) = judge(6, 3, ("split",))
    assert finding.beyond_noise > TOLERANCE


def test_the_hunt_finds_no_error_in_the_exact_method():
    document, _ = hard_study(1)
    errors, noise = compare(*(Sample(document, {}, seed, 3) for seed in (1, 2)))
    assert np.all(np.abs(errors) <= NOISE * noise)
    assert 0.5 < np.std(errors[noise > 0] / noise[noise > 0]) < 1.5
