import codecs
import gzip
import random
import warnings

import pytest
from support.sbml_files import document, event, listed, math, reaction, species, tag

from thetasweep.models.errors import StudyError
from thetasweep.models.sbml import read_sbml
from thetasweep.models.sbml.source.document import MAX_BYTES, MAX_ELEMENTS

DECAY = document({"A": 5}, [reaction("A ->", "k * A")], parameters={"k": 2}, name="décay")
DECLARATION, BODY = DECAY.split("\n", 1)


def with_law(mathml):
    law = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{mathml}</math>'
    return DECAY.replace(math("k * A"), law)


def with_package(name, required):
    namespace = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return DECAY.replace("<sbml ", f'<sbml xmlns:p="{namespace}" p:required="{required}" ')


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + DECAY.encode(),
    "CRLF": DECAY.replace("\n", "\r\n"),
    "UTF-16": DECAY.replace("UTF-8", "UTF-16").encode("utf-16"),
    "Latin-1": DECAY.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "no declaration": BODY,
    "blank lines first": "\n \n" + DECAY,
    "optional package": with_package("unheard_of", "false"),
    "plain notes": DECAY.replace("<listOfComp", "<notes>free text</notes><listOfComp"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_same_model(read, form):
    assert read(SAVED[form]) == read(DECAY)


def extra(name, element):
    return document({"A": 5}, parameters={"k": 1}, extra=listed(name, [element]))


def law(formula, **options):
    return document({"A": 5}, [reaction("A ->", formula, id="loss")], **options)


REFUSED = {
    "algebraic rule 'balance'": extra("Rules", tag("algebraicRule", math("k"), metaid="balance")),
    "constraint on line": extra("Constraints", tag("constraint", math("A > 0"))),
    "fast reaction 'bind'": document({"A": 5}, [reaction("A ->", "A", id="bind", fast=True)]),
    "'loss', which has no kinetic law": law(None),
    "reaction 'loss': the function 'delay'": law("delay(A, 1)"),
    "reaction 'loss': the function 'rateOf'": law("rateOf(A)", version=2),
    "reaction 'loss': the function 'factorial'": law("factorial(A)"),
    "reaction 'loss': unknown id 'kdge'; did you mean 'kdeg'": law("kdge", parameters={"kdeg": 1}),
    "the function 'f' is not defined": law("f(A)"),
    "'f' calls itself": law("f(A)", functions={"f": "lambda(a, f(a))"}),
    "'f' takes 1 arguments, not 2": law("f(A, A)", functions={"f": "lambda(a, a)"}),
    "'f' reads 'A'": law("f(1)", functions={"f": "lambda(a, A)"}),
    "parameter 'k' has no value": law("k", parameters={"k": None}),
    "in terms of itself": law("p", parameters={"p": 1, "q": 1}, rules={"p": "q", "q": "p"}),
    "'A' is used twice": law("A", parameters={"A": 1}),
    "it changes 'A', which a rule sets": document(
        {"A": 1, "B": 1}, [reaction("A ->", "1")], rules={"A": "B"}
    ),
    "species 'A': it has no initial": document([species("A")]),
    "species 'A' starts at -1": document({"A": -1}),
    "no species": document({}),
    "required package 'comp'": with_package("comp", "true"),
    "required package 'unheard_of'": with_package("unheard_of", "true"),
    "not valid SBML.*initialAmmount": DECAY.replace("initialAmount", "initialAmmount"),
    "not valid SBML.*double": DECAY.replace('value="2"', 'value="2,5"'),
    "not valid XML": DECAY[:300],
    "is empty": "",
    "not SBML.*html": "<html><body>Not found</body></html>",
    "archive": gzip.compress(DECAY.encode()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_file_the_feature_and_the_element(read, message):
    with pytest.raises(StudyError, match=f"model.xml: .*{message}"):
        read(REFUSED[message])


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(StudyError, match=r"absent\.xml: cannot read"):
        read_sbml(tmp_path / "absent.xml")
    with pytest.raises(StudyError, match="not an ordinary file"):
        read_sbml(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_entity_cannot_bring_in_another_file(read, tmp_path, encoding):
    other = tmp_path / "other.txt"
    other.write_text("7")
    doctype = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{other.as_uri()}">]>'
    text = with_law("<cn>&other;</cn>").replace(DECLARATION, DECLARATION + doctype)
    with pytest.raises(StudyError, match="DOCTYPE"):
        read(text.encode(encoding))


def test_an_include_cannot_bring_in_another_file(read, tmp_path):
    other = tmp_path / "other.xml"
    other.write_text(species("B", 1))
    include = f'<include xmlns="http://www.w3.org/2001/XInclude" href="{other}"/>'
    with pytest.raises(StudyError, match="XInclude"):
        read(document([species("A", 1), include]))


def doubling(body):
    return {"f0": "lambda(a, a + a)"} | {
        f"f{i}": f"lambda(a, {body.replace('g', f'f{i - 1}')})" for i in range(1, 40)
    }


def chain(kind):
    formulas = {f"p{i}": f"p{i - 1} * p{i - 1}" for i in range(1, 60)} | {"p0": "A"}
    symbols = dict.fromkeys(formulas, 1)
    if kind == "rules":
        return law("p59", parameters=symbols, rules=formulas)
    return document({"A": 1} | symbols, assignments=formulas)


UNBOUNDED = {
    "functions that double their calls": lambda: law("f39(A)", functions=doubling("g(a) + g(a)")),
    "functions that double their argument": lambda: law("f39(A)", functions=doubling("g(a + a)")),
    "a function of ours that doubles": lambda: law("tan(" * 40 + "A" + ")" * 40),
    "rules": lambda: chain("rules"),
    "initial assignments": lambda: chain("assignments"),
    "deep": lambda: with_law("<apply><abs/>" * 600 + "<ci>A</ci>" + "</apply>" * 600),
    "deeper": lambda: with_law("<apply><abs/>" * 50_000 + "<ci>A</ci>" + "</apply>" * 50_000),
    "wide": lambda: with_law("<apply><plus/>" + "<ci>A</ci>" * 50_000 + "</apply>"),
    "many elements": lambda: with_law("<a/>" * MAX_ELEMENTS),
    "large": lambda: DECAY + " " * MAX_BYTES,
}


@pytest.mark.parametrize("kind", UNBOUNDED)
def test_a_file_that_grows_without_bound_meets_a_limit(read, kind):
    with pytest.raises(StudyError, match="limit of"):
        read(UNBOUNDED[kind]())


def test_a_sum_of_many_terms_is_not_too_deep(read):
    assert read(with_law("<apply><plus/>" + "<ci>A</ci>" * 1500 + "</apply>")).reactions


def test_a_damaged_file_gives_a_model_or_a_study_error(read):
    lines = document(
        [species("A", 5), species("B", concentration=2, boundaryCondition=True), species("C", 0)],
        [reaction("2 A + B <-> C", "f(k, A) * (A - 1) * B - q * C", local={"q": 3})],
        parameters={"k": 2, "p": 1},
        functions={"f": "lambda(a, b, a * b)"},
        assignments={"A": "2 * k"},
        rules={"p": "A / k"},
        events=[event("time > 2 && p < 3", {"k": "k / 2", "A": 4}, priority="1")],
    ).splitlines()
    numbers = ["0", "-1", "1e308", "1e-320", "INF", "NaN", "0.5", ""]
    generator, models = random.Random(1), 0
    for _ in range(400):
        damaged, index = list(lines), generator.randrange(len(lines))
        digit, other = generator.choice("1235"), generator.choice(lines)
        damaged[index] = generator.choice(
            ["", other, lines[index] * 2, lines[index].replace(digit, generator.choice(numbers))]
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                models += bool(read("\n".join(damaged)))
        except StudyError:
            pass
    assert 0 < models < 400
