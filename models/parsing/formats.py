"""Telling a model's text from its path, and one program's format from another's."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from thetasweep.models.errors import StudyError

_EXAMINED = 200_000  # characters


class _Foreign(NamedTuple):
    suffix: str
    mark: str  # a pattern that only such a file has
    export: str


_FOREIGN = {
    "BioNetGen": _Foreign(
        ".bngl",
        r"^[ \t]*begin[ \t]+(model|parameters|molecule|seed|species|reaction)",
        "end the .bngl file with the actions generate_network() and writeSBML(), run it in "
        "BioNetGen, and load the file whose name ends in _sbml.xml",
    ),
    "PySCeS": _Foreign(
        ".psc",
        r"^(FIX|Modelname|Species_In_Conc|Output_In_Conc):"
        r"|^\w+(@\w+)?:[ \t]*\n[ \t]*[\w{$][\w{}$.+ \t]{0,500}[>=][\w{}$.+ \t]{0,500}$",
        'in Python, pysces.interface.writeMod2SBML(pysces.model("model.psc", dir="."), '
        '"model.xml", ".")',
    ),
    "COPASI": _Foreign(
        ".cps",
        r"<COPASI[\s>]",
        "choose File > Export SBML in COPASI, or run CopasiSE model.cps --exportSBML model.xml",
    ),
}
MODEL_SUFFIXES = (".xml", ".sbml", ".omex", ".ant", *(f.suffix for f in _FOREIGN.values()))


def is_text(source: object, folder: Path = Path()) -> bool:
    """Whether a string is a study or a model itself, and not the name of a file."""
    return (
        isinstance(source, str)
        and bool(re.search(r"\n|[-=]>|→|'\s*=|\A\s*<", source))
        and not os.path.exists(os.path.join(folder, source))
    )


def is_xml(text: str) -> bool:
    return bool(re.match(r"[\s\ufeff]*<", text))


def is_model(text: str) -> bool:
    """Whether a text that is not valid TOML is another kind of model, and not a mistyped study."""
    if is_xml(text):
        return True
    code = _code(text)
    if re.search(r"(?m)^[ \t]*(\[|(sbml|species|run)[\w.]*[ \t]*=[ \t]*[\"'{\[])", code):
        return False
    return bool(
        _program_of(text) or re.search(r"(?m)[-=]>|→|^[ \t]*(model[ \t]+\*?\w|import\b)", code)
    )


def refuse_foreign(text: str, suffix: str = "") -> None:
    """Say how to export a model that another program must turn into SBML."""
    name = next((name for name, foreign in _FOREIGN.items() if foreign.suffix == suffix), None)
    if name := name or _program_of(text):
        raise StudyError(f"this is a {name} model; export it to SBML: {_FOREIGN[name].export}")


def _program_of(text: str) -> str | None:
    if is_xml(text):
        # COPASI also leaves an element of its name in the SBML that it exports.
        if re.search(r"<ListOfReactionRules[\s>]", text):
            return "BioNetGen"
        root = re.search(r"<(COPASI|(?:\w+:)?sbml)[\s>]", text[:_EXAMINED])
        return "COPASI" if root and root[1] == "COPASI" else None
    code = _code(text)
    return next((n for n, f in _FOREIGN.items() if re.search(f.mark, code, re.MULTILINE)), None)


def _code(text: str) -> str:
    """The start of a text, with comments removed and quoted strings emptied."""
    text = text[:_EXAMINED].replace("\r\n", "\n").replace("\r", "\n")
    pattern = r'"[^"\n]*+"|```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?:#|//)[^\n]*'
    return re.sub(pattern, lambda found: '""' * (found[0][0] == '"'), text, flags=re.DOTALL)
