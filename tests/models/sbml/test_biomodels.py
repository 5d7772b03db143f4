"""Published models, against their differential equations as libsbml and SciPy give them."""

import math

import libsbml
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import chisquare, poisson
from support.sbml_files import AVOGADRO

import thetasweep as ts


def file(shared, number):
    return str(shared / "biomodels" / f"BIOMD{number:010}.xml")


def run(shared, number, times, realisations, **study):
    settings = {"times": times, "realisations": realisations, "seed": 1}
    return ts.run(ts.load({"sbml": file(shared, number), "run": settings, **study}))


def formula(element):
    return compile(libsbml.formulaToL3String(element.getMath()).replace("^", "**"), "", "eval")


def solve(path, times, amounts=None, after_event=False):
    """Amounts by time and species, in the file's units. Shares no code with the reader."""
    document = libsbml.readSBMLFromFile(path)
    model = document.getModel()
    species = list(model.getListOfSpecies())
    ids = [s.getId() for s in species]
    known = {c.getId(): c.getSize() for c in model.getListOfCompartments()} | {"ln": math.log}
    known |= {p.getId(): p.getValue() for p in model.getListOfParameters()}
    for item in model.getListOfRules():
        known[item.getVariable()] = eval(formula(item), known)
    for item in model.getEvent(0).getListOfEventAssignments() if after_event else ():
        known[item.getVariable()] = eval(formula(item), known)
    sizes = [1 if s.getHasOnlySubstanceUnits() else known[s.getCompartment()] for s in species]
    laws, change = [], np.zeros((len(ids), model.getNumReactions()))
    for column, reaction in enumerate(model.getListOfReactions()):
        law = reaction.getKineticLaw()
        laws.append((formula(law), {p.getId(): p.getValue() for p in law.getListOfParameters()}))
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for term in side:
                change[ids.index(term.getSpecies()), column] += sign * term.getStoichiometry()
    change[[s.getBoundaryCondition() for s in species]] = 0
    if amounts is None:
        amounts = [
            s.getInitialAmount() if s.isSetInitialAmount() else s.getInitialConcentration() * size
            for s, size in zip(species, sizes, strict=True)
        ]

    def slope(_, state):
        known.update(zip(ids, state / sizes, strict=True))
        return change @ [eval(law, known, local) for law, local in laws]

    tolerance = {"rtol": 1e-8, "atol": 1e-10 * max(amounts)}
    return solve_ivp(slope, (0, times[-1]), amounts, "LSODA", times, **tolerance).y.T


def assert_means_agree(dataset, expected):
    """Within 5 standard errors, wherever a count is 50 or more."""
    counts = dataset.counts.values
    error = counts.std(axis=0, ddof=1) / np.sqrt(len(counts))
    large = expected >= 50
    assert large.sum() >= 8
    assert (np.abs(counts.mean(axis=0) - expected)[large] <= 5 * error[large]).all()


@pytest.mark.parametrize(
    "number, times, study, copies",
    [
        (10, [100, 300, 600, 900], {"sbml_volume": 2e-13}, 1e-9 * AVOGADRO * 2e-13),
        (12, [5, 10, 20, 30], {"sbml_volume": 1e-13}, 100),
        (35, [0.1, 0.2, 0.4], {"sbml_units": "counts", "sbml_volume": 500}, 500),
    ],
    ids=["Kholodenko", "Elowitz", "Vilar"],
)
@pytest.mark.long
def test_means_in_a_large_volume_follow_the_equations(shared, number, times, study, copies):
    dataset = run(shared, number, times, 40, **study)
    assert_means_agree(dataset, solve(file(shared, number), times) * copies)


def test_edelstein_follows_the_equations_through_its_event(shared):
    before, after = [0.0005, 0.002, 0.01], [0.001, 0.004, 0.02]
    dataset = run(shared, 1, before + [0.01 + t for t in after], 100, parameters={"t2": 0.01})
    first = solve(file(shared, 1), before)
    second = solve(file(shared, 1), after, first[-1], after_event=True)
    assert_means_agree(dataset, np.vstack([first, second]) * AVOGADRO)


def test_vilar_oscillates_with_one_copy_of_each_gene(shared):
    counts = run(shared, 35, list(range(100)), 2, sbml_units="counts").counts
    assert (counts.sel(species=["DA", "DAp"]).sum("species") == 1).all()
    high = counts.sel(species="R").values > 500
    assert ((high[:, 1:] & ~high[:, :-1]).sum(axis=1) >= 3).all()


def test_elowitz_needs_no_sbml_key(shared):
    assert run(shared, 12, [0, 10], 1).counts.sel(species="Y", time=0).item() == 20


def test_cao_is_poisson_once_its_placeholder_is_named(shared):
    with pytest.raises(ts.StudyError, match=r'"counts".*sbml_placeholders = \["ES"\]'):
        run(shared, 484, [400], 1)
    with pytest.raises(ts.RunError, match=r'sbml_placeholders = \["ES"\]'):
        run(shared, 484, [400], 1, sbml_units="counts")
    dataset = run(shared, 484, [400], 4000, sbml_units="counts", sbml_placeholders=["ES"])
    edges = np.array([-1, *range(26, 56, 2), 1000])
    seen, _ = np.histogram(dataset.counts.values, edges + 0.5)
    assert chisquare(seen, 4000 * np.diff(poisson.cdf(edges, 40))).pvalue > 1e-4
