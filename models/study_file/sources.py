"""The tables of a study, from a file or a text that holds a study or only a model."""

from __future__ import annotations

import os
from pathlib import Path

from thetasweep.models import limits
from thetasweep.models.errors import in_file
from thetasweep.models.inputs.formats import is_text
from thetasweep.models.inputs.text_file import read_text, require_file
from thetasweep.models.inputs.toml_text import parse_toml
from thetasweep.models.study_file.overrides import Origin, tidy

# How a bare model is run, since it says nothing of that.
SBML_RUN = {"times": {"start": 0, "stop": 100, "step": 1}, "realisations": 16}


def read_source(source: str | os.PathLike[str]) -> Origin:
    if is_text(source):
        return Origin(tidy(parse_toml(str(source)), Path.cwd()), "")
    path = Path(os.path.expanduser(source))
    with in_file(str(path)):
        if path.suffix.lower() in (".xml", ".sbml"):
            require_file(path)
            document = {"title": path.stem, "sbml": path.name, "run": SBML_RUN}
        else:
            document = parse_toml(read_text(path, limits.FILE_BYTES))
        return Origin(tidy(document, path.absolute().parent), str(path))
