"""A Model and a Study, as the checked forms of their descriptions."""

import dataclasses
import pickle
from unittest import mock

import pytest
from support.documents import decay
from support.sbml_files import document, reaction

import thetasweep as ts
from thetasweep.models import model as public_model
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.study import StudyDescription


def test_a_checked_description_equals_the_study_that_is_made_directly():
    parts = {"A": 5}, {"A ->": 1}
    study = ts.Study.checked(StudyDescription(ModelDescription(*parts), {"times": [1]}))
    direct = ts.Study(ts.Model(*parts), {"times": [1]})
    assert study == direct == pickle.loads(pickle.dumps(study))
    assert (hash(study), repr(study), study.loaded_from) == (hash(direct), repr(direct), None)


def test_a_description_is_refused_only_when_it_is_checked():
    description = ModelDescription({"A": 5}, {"A ->": "k"})
    with pytest.raises(ts.StudyError, match="unknown name 'k'"):
        ts.Model.checked(description)
    with pytest.raises(ts.StudyError, match="needs a Model"):
        ts.Study(description, {"times": [1]})


def test_a_loaded_study_is_frozen_and_a_changed_copy_is_checked():
    study = ts.load(decay())
    for part in (study, study.model):
        with pytest.raises(dataclasses.FrozenInstanceError):
            part.realisations = 5
    with pytest.raises(ts.StudyError, match="unknown name 'q'"):
        dataclasses.replace(study.model, observables={"o": "q"})
    with pytest.raises(ts.StudyError, match="unknown parameter 'q'"):
        dataclasses.replace(study, sweep={"q": [1, 2]})


def test_a_faulty_parameter_is_named_and_not_the_times_that_read_it():
    with pytest.raises(ts.StudyError, match=r"parameters\.T: unknown name 'q'"):
        ts.load(decay(), {"parameters.T": "q", "run.times": [0, "T"]})


def test_loading_checks_an_imported_model_once(tmp_path):
    (tmp_path / "model.xml").write_text(document({"A": 5}, [reaction("A ->", "A")]), "utf-8")
    with mock.patch.object(public_model, "check_model", wraps=public_model.check_model) as check:
        ts.load(tmp_path / "model.xml", {"lattice.shape": 4})
    assert check.call_count == 1
