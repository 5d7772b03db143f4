"""Annotations and conventions as bioscrape 1.4 writes them."""

import numpy as np
import pytest
from scipy import stats
from support.sbml_files import document, math, reaction, species, starts, tag

from thetasweep.models.errors import StudyError


def annotation(name, text):
    return tag("annotation", tag("BioscrapeAnnotation", tag(name, f" {text}")))


def delayed(settings, equation="U ->", law="1e6 * U", **options):
    """By default every U fires at once, so that the F arrive as the delay is distributed."""
    text = reaction(equation, law, **options).replace(
        ">", ">" + annotation("DelayType", settings), 1
    )
    return document({"U": 2000, "F": 0, "G": 1}, [text], parameters={"a": 3, "b": 2})


@pytest.mark.parametrize(
    ("settings", "arrived"),
    [
        ("type=fixed delay=a", lambda t: t > 3),
        ("type=fixed delay=own", lambda t: t > 1),
        ("type=fixed delay=5.5", lambda t: t > 5.5),
        ("type=gamma k=a theta=b", stats.gamma(3, scale=2).cdf),
        ("type=gaussian mean=a std=b", stats.norm(3, 2).cdf),
        ("type=none", lambda t: t > 0),
    ],
)
def test_products_arrive_after_the_delay(simulate, settings, arrived):
    times = np.array([0.01, 2.9, 3.1, 6])
    text = delayed(f"reactants= products=F,F {settings}", local={"own": 1})
    counts, share = simulate(text, times).counts.sel(realisation=0), 1.0 * arrived(times)
    assert (counts.sel(species="U") == 0).all()
    error = abs(counts.sel(species="F") / 4000 - share)
    assert (error <= 4 * np.sqrt(share * (1 - share) / 2000)).all()


def test_a_catalysts_product_is_delayed_under_a_swept_delay_and_a_new_law(simulate):
    text = delayed("type=fixed reactants= products=F delay=a", "G -> G", "G")
    changes = {"sweep": {"a": [1, 3]}, "reactions": [{"name": "r", "propensity": "1000 * G"}]}
    made = simulate(text, [2], **changes).counts.sel(species="F").values.ravel()
    assert abs(made[0] - 1000) < 4 * 1000**0.5 and made[1] == 0


@pytest.mark.parametrize(
    ("settings", "equation", "cause"),
    [
        ("type=fixed reactants=G products=F delay=a", "U ->", "'G' is used up only when"),
        ("type=fixed products=F delay=a", "U -> G", "'G' is made at once"),
        ("type=fixed products=U,F delay=a", "U ->", "'U' is used up at once, and given back"),
        ("type=fixed products=F delay=a", "U <->", "a reversible law"),
        ("type=weibull products=F", "U ->", "the type 'weibull'"),
        ("type=gamma products=F k=a", "U ->", "no 'theta'"),
        ("type=fixed products=F delay=a jitter=b", "U ->", "unknown setting 'jitter'"),
        ("type=fixed products=X delay=a", "U ->", "unknown species 'X'"),
        ("type=fixed products=F delay=lag", "U ->", "unknown id 'lag'"),
    ],
)
def test_a_delay_that_cannot_be_followed_is_refused_by_name(read, settings, equation, cause):
    with pytest.raises(StudyError, match=f"reaction 'r'.*{cause}"):
        read(delayed(settings, equation, "U - F"))


def test_a_rule_applies_when_its_annotation_says(simulate, read):
    def with_rule(frequency):
        note = annotation("BioscrapeRule", f"rule_frequency={frequency}")
        rule = tag("assignmentRule", note + math("2 * U"), variable="F")
        return document({"U": 5, "F": 0}, [reaction("U ->", "U")], extra=tag("listOfRules", rule))

    assert simulate(with_rule("start"), [99]).counts.values.ravel().tolist() == [0, 10]
    assert simulate(with_rule("repeated"), [99]).derived.item() == 0
    with pytest.raises(StudyError, match="rule for 'F' has bioscrape's rule_frequency=dt"):
        read(with_rule("dt"))


def test_its_own_files_hold_copies(simulate, read):
    text = document(
        [species("U", concentration=4000)],
        [reaction("U ->", "U")],
        compartments={"cell": 1e-6},
        id="bioscrape_generated_model_7",
        substanceUnits="mole",
    )
    assert starts(read(text)) == {"U": 4000}
    left, share = simulate(text, [1]).counts.item() / 4000, np.exp(-1)
    assert abs(left - share) < 4 * np.sqrt(share * (1 - share) / 4000)
