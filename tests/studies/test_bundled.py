import tomllib
from importlib.resources import files

import pytest

from thetasweep.models.description.model import parameter_values
from thetasweep.models.expression.evaluate import evaluate, round_half_up
from thetasweep.models.space.lattice import site_values
from thetasweep.models.study_file.load import load_study


def bundled(name, *overrides):
    return load_study(str(files("thetasweep.studies") / f"{name}.toml"), overrides)


@pytest.mark.parametrize("name", ["birth-death", "first-passage", "fisher", "min"])
def test_each_of_the_papers_studies_compares_netting_with_the_exact_model(name):
    assert {0, float("inf")} <= set(bundled(name).sweep["theta"])


def test_fisher_starts_from_a_front_at_site_twenty():
    model = bundled("fisher").model
    values = {**site_values(model.lattice), **parameter_values(model, {"capacity": 10})}
    counts = round_half_up(evaluate(model.species[0].initial, values))
    assert counts[16:24].tolist() == [10, 10, 9, 7, 5, 3, 1, 0]


def test_the_line_of_first_passage_can_be_cut_short():
    assert bundled("first-passage", "parameters.sites=52").model.shape == (52,)


def test_min_has_the_reference_reactions(shared):
    def reactions(model):
        values = parameter_values(model)
        return [(r.equation, float(evaluate(r.rate, values))) for r in model.reactions]

    reference = tomllib.loads((shared / "studies" / "min-short.toml").read_text())
    assert reactions(bundled("min").model) == reactions(load_study(reference).model)
