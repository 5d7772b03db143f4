"""Antimony, which its own library turns into SBML."""

import functools
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import libsbml

from thetasweep.models.errors import StudyError, shown, warn
from thetasweep.models.short_text import cut, listed

SECONDS = 60

_SPELLINGS = str.maketrans(
    {"\r": "\n", "−": "-", "–": "-", "×": "*", "·": "*", "→": "->", "“": '"', "”": '"', "\xa0": " "}
)
_DEFAULT, _MADE_UP = "default_compartment", "thetasweep_made_up"
_REFUSED = 3  # the script's exit status for a fault in the model
# The library has global state, changes the working folder when it is imported, looks for a model's
# imports in that folder, and cannot be interrupted. So it gets a process of its own.
_SCRIPT = f"""
import sys
sys.path.insert(0, sys.argv[1])
import antimony

def text(function, *arguments):
    try:
        return (function(*arguments) or "").encode()
    except UnicodeDecodeError as error:
        return error.object

loaded = antimony.loadAntimonyString(sys.stdin.buffer.read()) >= 0
sbml = loaded and text(antimony.getSBMLString, antimony.getMainModuleName())
sys.stdout.buffer.write(sbml or text(antimony.getLastError))
sys.exit(0 if sbml else {_REFUSED})
"""


def to_sbml(text: str, folder: Path) -> str:
    """The main model, with its submodels merged. What it imports is looked for in `folder`."""
    spec = importlib.util.find_spec("antimony")
    if spec is None or spec.origin is None:
        raise StudyError(
            "reading Antimony needs the antimony package: pip install antimony, or install "
            "thetasweep with its extra [antimony]"
        )
    text = text.replace("\r\n", "\n").translate(_SPELLINGS) + "\n"
    convert = _convert if "import" in text else _remembered  # each override loads it again
    return convert(text, folder.absolute(), Path(spec.origin).absolute().parents[1])


def _convert(text: str, folder: Path, packages: Path) -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT, packages],
            input=text.encode(),
            capture_output=True,
            cwd=folder,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise StudyError(
            f"Antimony did not read the model within the limit of {SECONDS} s; turn it into SBML "
            "with antimony.getSBMLString, and load that"
        ) from None
    output = done.stdout.decode(errors="replace")
    if done.returncode == _REFUSED:
        raise StudyError(_fault(output, text))
    if done.returncode or "<" not in output:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise StudyError(f"the antimony package failed: {cut(last) or f'status {done.returncode}'}")
    return output


_remembered = functools.lru_cache(maxsize=4)(_convert)


def _fault(message: str, text: str) -> str:
    message = cut(" ".join(message.split()), 600)
    found = re.fullmatch(r"Error in model string, line ([0-9]+): (.*)", message)
    if not found:
        return f"this is not valid Antimony: {message}"
    lines = text.rstrip().split("\n")
    number = min(max(int(found[1]), 1), len(lines))
    line = lines[number - 1].strip()
    cause = found[2]
    if "\ufffd" in cause and not line.isascii():
        cause = "its names and symbols must be ASCII"
    return f"line {number}, {shown(line)}, is not valid Antimony: {cause}"


def apply_conventions(model: libsbml.Model) -> None:
    """What Antimony leaves unsaid: a species starts at 0, and lies in a compartment of size 1."""
    is_empty = not (model.getNumSpecies() or any(rule.isRate() for rule in model.getListOfRules()))
    if is_empty and model.getId() == "__main":
        raise StudyError(
            "the model has no species. If it lies between `model` and `end`, move every other "
            "statement in there too, or mark it as the main one: model *name"
        )
    unset = []
    for species in model.getListOfSpecies():
        name = species.getId()
        given = species.isSetInitialAmount() or species.isSetInitialConcentration()
        if not (given or model.getInitialAssignment(name) or model.getRule(name)):
            species.setInitialConcentration(0)
            unset.append(name)
    if unset:
        warn(f"no initial value is given for {listed(unset)}, so it is 0; write {unset[0]} = 0")
    _count_in_default_compartment(model)


def _count_in_default_compartment(model: libsbml.Model) -> None:
    """There a concentration is an amount, and the laws read better without dividing by 1."""
    compartment = model.getCompartment(_DEFAULT)
    plain = compartment and compartment.getSize() == 1 and compartment.getConstant()
    if not plain or model.getInitialAssignment(_DEFAULT) or f"<ci> {_DEFAULT} <" in model.toSBML():
        return
    compartment.setMetaId(_MADE_UP)
    for species in model.getListOfSpecies():
        if species.getCompartment() == _DEFAULT:
            species.setHasOnlySubstanceUnits(True)
            if species.isSetInitialConcentration():
                species.setInitialAmount(species.getInitialConcentration())


def made_up(model: libsbml.Model) -> set[str]:
    """The names that Antimony added, and that nothing reads."""
    return {c.getId() for c in model.getListOfCompartments() if c.getMetaId() == _MADE_UP}
