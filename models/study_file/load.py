"""Loading a study: read its tables, build a description of them, and check that."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thetasweep.models import limits
from thetasweep.models.checks.likely_mistakes import warn_of_likely_mistakes
from thetasweep.models.description.sweep import to_samples
from thetasweep.models.errors import StudyError, StudyWarning, in_file, shown, under
from thetasweep.models.parsing.convert import set_fields
from thetasweep.models.parsing.formats import MODEL_SUFFIXES, is_model, is_text
from thetasweep.models.parsing.text_file import read_text, require_file
from thetasweep.models.parsing.toml_text import parse_toml
from thetasweep.models.study import Source, Study
from thetasweep.models.study_file.build import build
from thetasweep.models.study_file.checks import check_document, check_overrides
from thetasweep.models.study_file.document import standardised
from thetasweep.models.study_file.overrides import Overrides, override, parse_overrides

# How a bare model is run, since it says nothing of that.
_SBML_RUN = {"times": {"start": 0, "stop": 100, "step": 1}, "realisations": 16}


def load_study(
    source: str | os.PathLike[str] | Mapping[str, Any] | Study,
    overrides: Overrides = (),
    *,
    samples: Any = None,
) -> Study:
    """Read and check a study.

    `source` is TOML, SBML or Antimony, as a path or as text; a dict like a study file; or a Study.
    `overrides` are strings such as "run.realisations=64", or a mapping of dotted keys to values.
    `samples` is a DataFrame, a mapping of columns or a CSV file's path, and becomes `sweep.sample`.
    """
    changes = parse_overrides(overrides)
    if isinstance(samples, str | os.PathLike):
        changes["sweep.sample"] = samples  # read later, when the parameters are known
    elif samples is not None:
        with under("samples"):
            changes["sweep.sample"] = to_samples(samples)
    if isinstance(source, Study) and not changes:
        if source.loaded_from is None:  # or else loading it has warned
            warn_of_likely_mistakes(source)
        return source
    document, file, _ = _read(source)
    with in_file(file):
        changed = override(document, changes)
        built = build(standardised(changed, Path.cwd()))
        study = Study.checked(built.study)
        check_document(built, changed)
        check_overrides(built, document, changes)
    warn_of_likely_mistakes(study, built.fixed, built.imported.own_names if built.imported else ())
    set_fields(study, loaded_from=Source(changed, file, built.fixed))
    return study


def load_stored(document: Mapping[str, Any], samples: Any = None) -> Study:
    """The study of a store. It has been run, so the doubts about it have been settled."""
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        return load_study({**document, "run": {"origin": 0, **document["run"]}}, samples=samples)


def _read(source: Any) -> Source:
    if isinstance(source, Study):
        return source.loaded_from or Source(source.to_dict(), "")
    if isinstance(source, Mapping):
        return Source(standardised(source, Path.cwd()), "")
    if not isinstance(source, str | os.PathLike):
        raise StudyError(f"expected a study's path, a dict or a Study, not {shown(source)}")
    if is_text(source):
        text = str(source).removeprefix("\ufeff")
        return Source(standardised(_tables(text, {"sbml": f"{text}\n"}), Path.cwd()), "")
    path = Path(os.path.expanduser(source))
    with in_file(str(path)):
        require_file(path)
        model = {"title": path.stem, "sbml": path.absolute()}
        if path.suffix.lower() in MODEL_SUFFIXES:
            document = model | {"run": _SBML_RUN}
        else:
            text = read_text(path, limits.FILE_BYTES)
            document = _tables(text, model if path.is_file() else model | {"sbml": f"{text}\n"})
        return Source(standardised(document, path.absolute().parent), str(path))


def _tables(text: str, model: dict[str, Any]) -> dict[str, Any]:
    """The study in the text, or else one that runs it as a model."""
    try:
        return parse_toml(text)
    except StudyError:
        if not is_model(text):
            raise
    return model | {"run": _SBML_RUN}
