import re

import pytest
from support.sbml_files import document, reaction

import thetasweep as ts
from thetasweep.models.sbml import read_sbml

BNGL = """# decay
begin model
begin parameters
  k 1
end parameters
begin reaction rules
  A() -> 0 k
end reaction rules
end model
"""
BNG_XML = (
    '<sbml level="3" version="1"><model><ListOfReactionRules></ListOfReactionRules></model></sbml>'
)
PSC = "# decay\nR1:\n    {2}A > $pool\n    k * A\n\nk = 1\nA = 10\n"
CPS = '<?xml version="1.0"?>\n<!-- generated -->\n<COPASI versionMajor="4"><Model/></COPASI>\n'
FOREIGN = [
    (".bngl", BNGL, "BioNetGen model.*writeSBML"),
    (".xml", BNG_XML, "BioNetGen model.*writeSBML"),
    (".psc", PSC, "PySCeS model.*writeMod2SBML"),
    (".psc", "FIX: X\nk = 1\n", "PySCeS model.*writeMod2SBML"),
    (".cps", CPS, "COPASI model.*--exportSBML"),
]


@pytest.mark.parametrize(("suffix", "text", "message"), FOREIGN)
def test_another_programs_model_says_how_to_export_it(tmp_path, suffix, text, message):
    paths = [tmp_path / f"model{ending}" for ending in (suffix, ".txt", ".xml")]
    for path in paths:
        path.write_text(text)
    for source in (*paths, text, {"sbml": paths[0]}, {"sbml": text}):
        with pytest.raises(ts.StudyError, match=message):
            ts.load(source)


def test_sbml_loads_from_a_text_and_from_a_file_of_any_name(tmp_path):
    # COPASI leaves such a note in what it exports.
    note = '<annotation><COPASI xmlns="http://www.copasi.org/static/sbml"/></annotation>'
    text = document({"A": 10}, [reaction("A ->", "2 * A")])
    text = text.replace("<listOfCompartments>", f"{note}<listOfCompartments>")
    assert note in text
    for name in ("model.xml", "model"):
        (tmp_path / name).write_text(text)
    model = read_sbml(tmp_path / "model.xml")
    keyed = {"sbml": text, "run": {"times": [1]}}
    for source in (text, f"\ufeff\n  {text}", text.replace("\n", ""), tmp_path / "model", keyed):
        assert ts.load(source).model == model
    with pytest.raises(ts.StudyError, match=r"^line \d+ is not valid XML"):
        ts.load(text[:-9])


def test_a_species_that_does_not_say_if_it_is_constant_is_not():
    whole = document({"A": 10}, [reaction("A ->", "2 * A")])
    as_pysces_writes = re.sub(r'(<species [^>]*) constant="false"', r"\1", whole)
    assert as_pysces_writes != whole
    assert read_sbml(as_pysces_writes) == read_sbml(whole)
    with pytest.raises(ts.StudyError, match="'boundaryCondition' is missing"):
        read_sbml(as_pysces_writes.replace(' boundaryCondition="false"', ""))


@pytest.mark.parametrize(
    "text",
    [
        "[species]\nA = 1\n[[reactions]]\nequation = A -> B\n",
        "[reactions]\nA -> B = 1\n",
        "species = { A = 1 }\nreactions = { A -> B = 1 }\n",
        'title = "A -> B"\nrate = 0,5 # A -> B\n',
    ],
)
def test_a_mistyped_study_is_not_taken_for_a_model(text):
    with pytest.raises(ts.StudyError, match="not valid TOML"):
        ts.load(text)


def test_a_file_with_an_arrow_in_its_name_is_a_file(tmp_path):
    (tmp_path / "A->B.xml").write_text(document({"A": 10}))
    (tmp_path / "A->B.toml").write_text('sbml = "A->B.xml"\n[run]\ntimes = [1]')
    assert ts.load(str(tmp_path / "A->B.toml")).model.species_names == ("A",)
