"""The tables of a study, from a file or a text that holds a study or only a model."""

import os
from pathlib import Path
from typing import Any

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file
from thetasweep.models.parsing.formats import MODEL_SUFFIXES, is_model, is_text
from thetasweep.models.parsing.text_file import read_text, require_file
from thetasweep.models.parsing.toml_text import parse_toml
from thetasweep.models.study import Source
from thetasweep.models.study_file.document import standardised

# How a bare model is run, since it says nothing of that.
SBML_RUN = {"times": {"start": 0, "stop": 100, "step": 1}, "realisations": 16}


def read_source(source: str | os.PathLike[str]) -> Source:
    if is_text(source):
        text = str(source).removeprefix("\ufeff")
        return Source(standardised(_tables(text, {"sbml": f"{text}\n"}), Path.cwd()), "")
    path = Path(os.path.expanduser(source))
    with in_file(str(path)):
        require_file(path)
        model = {"title": path.stem, "sbml": path.absolute()}
        if path.suffix.lower() in MODEL_SUFFIXES:
            document = model | {"run": SBML_RUN}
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
    return model | {"run": SBML_RUN}
