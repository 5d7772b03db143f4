"""From a file or a text to libsbml's model. A file cannot make it read any other file."""

import os
import re
from itertools import pairwise
from pathlib import Path
from xml.parsers import expat

import libsbml

from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.formats import is_model, is_xml, refuse_foreign
from thetasweep.models.parsing.text_file import decode, read_bytes
from thetasweep.models.sbml.source.antimony import apply_conventions, to_sbml

MAX_BYTES = 20_000_000
MAX_ELEMENTS = 300_000
# libsbml recurses once for each level of nesting, and turns a sum of n terms into n levels.
MAX_LEVELS = 2_000

# libsbml's codes for faults in annotations and notes, and for a package that is not required.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), libsbml.UnrequiredPackagePresent}
# The namespaces of layout and render data, as Level 3 packages and as Level 2 annotations.
_DIAGRAM = (
    r"http://(?:www\.sbml\.org/sbml/level3/version\d+/(?:layout|render)/version\d+"
    r"|projects\.eml\.org/bcb/sbml/(?:render/)?level2)"
)


def read_document(source: Path | str) -> libsbml.SBMLDocument:
    """The parsed file, or text, of SBML or Antimony. Its model lives only as long as it does."""
    if isinstance(source, str):
        data, suffix, folder = source.encode(errors="replace"), "", Path()
    elif os.path.exists(source) and not os.path.isfile(source):
        raise StudyError("this is not an ordinary file")
    else:
        data = read_bytes(source, MAX_BYTES + 1)
        suffix, folder = source.suffix.lower(), source.parent
    text = _text(data)
    refuse_foreign(text, suffix)
    if is_xml(text) or (suffix in (".xml", ".sbml") and not is_model(text)):
        return _parse(text)
    document = _parse(to_sbml(text, folder))
    apply_conventions(document.getModel())
    return document


def _parse(text: str) -> libsbml.SBMLDocument:
    # Whatever the text declares, it is now UTF-8. Its line numbers are kept.
    body = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    document = libsbml.readSBMLFromString(_Outline().without_diagrams(text))
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if (error.isError() or error.isFatal()) and not _is_harmless(error):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            if detail.startswith("Reference:"):
                detail = ""
            raise StudyError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getLevel() < 2:
        raise StudyError("SBML Level 1 is not supported: convert the file to Level 2 or 3")
    if document.getModel() is None:
        raise StudyError("the file holds no <model>")
    return document


def _is_harmless(error: libsbml.SBMLError) -> bool:
    if error.getErrorId() == libsbml.AllowedAttributesOnSpecies:
        # PySCeS writes `constant` only where it is true.
        return "attribute 'constant' is missing" in error.getMessage()
    return error.getErrorId() in _HARMLESS


def _text(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise StudyError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    if not data.strip():
        raise StudyError("the file is empty")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise StudyError("this is an archive: unpack it and give the SBML file inside")
    # Latin-1 accepts any byte. Ids and numbers are ASCII, so it can garble only a note or a label.
    return decode(data, "latin_1")


class _Outline:
    """A first pass over the XML, which stops whatever libsbml should never be given."""

    def __init__(self) -> None:
        self.elements = 0
        # For each open element: its tag, its children so far, and the levels in the deepest one.
        self.open: list[tuple[str, list[int]]] = []
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.depth_in_diagram = 0
        self.cuts = [0]  # in bytes: where what is kept starts, where it stops, and so on
        self.prefixes: set[str] = set()  # those of diagrams

    def without_diagrams(self, text: str) -> str:
        """The checked text, with its line numbers kept. libsbml finds many faults in diagrams."""
        parser, data = self.parser, text.encode()
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartNamespaceDeclHandler = self._prefix
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        try:
            parser.Parse(data, True)
        except expat.ExpatError as error:
            raise StudyError(
                f"line {error.lineno} is not valid XML: {expat.ErrorString(error.code)}"
            ) from None
        text = "".join(
            "\n" * data.count(b"\n", start, stop) if index % 2 else data[start:stop].decode()
            for index, (start, stop) in enumerate(pairwise([*self.cuts, len(data)]))
        )
        if not self.prefixes:
            return text
        prefix = "|".join(map(re.escape, self.prefixes))
        declaration = rf"""xmlns:[\w.-]+\s*=\s*["']{_DIAGRAM}["']"""
        attribute = rf"""(?:{prefix}):[\w.-]+\s*=\s*(?:"[^"<]*"|'[^'<]*')"""
        return re.sub(rf"(?<=\s)(?:{declaration}|{attribute})", "", text)

    def _prefix(self, prefix: str | None, namespace: str | None) -> None:
        if prefix and re.fullmatch(_DIAGRAM, namespace or ""):
            self.prefixes.add(prefix)

    def _keep(self, kept: bool) -> None:
        """From the present tag on."""
        if kept != len(self.cuts) % 2:
            self.cuts.append(self.parser.CurrentByteIndex)

    def _doctype(self, *_: object) -> None:
        raise StudyError(
            "a DOCTYPE is refused, because its entities could name other files or expand without "
            "bound: SBML needs none, so delete it"
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if namespace.endswith("/XInclude"):
            raise StudyError("an XInclude is refused: a model must be whole in one file")
        if not self.open:
            _check_root(tag, attributes)
        elif self.depth_in_diagram or re.fullmatch(_DIAGRAM, namespace):
            self.depth_in_diagram += 1
        self._keep(not self.depth_in_diagram)
        if self.depth_in_diagram:
            return
        self.elements += 1
        if self.elements > MAX_ELEMENTS:
            raise StudyError(f"the file has more than the limit of {MAX_ELEMENTS:,} XML elements")
        self.open.append((tag, [0, 0]))
        self._check_levels(len(self.open))

    def _end(self, _: str) -> None:
        if self.depth_in_diagram:
            self.depth_in_diagram -= 1
            return
        self._keep(True)
        tag, (children, deepest) = self.open.pop()
        levels = deepest + (children if tag == "apply" else 1)
        self._check_levels(levels)
        if self.open:
            parent = self.open[-1][1]
            parent[:] = parent[0] + 1, max(parent[1], levels)

    def _check_levels(self, levels: int) -> None:
        if levels > MAX_LEVELS:
            raise StudyError(
                f"the file is nested deeper than the limit of {MAX_LEVELS:,} levels "
                "(each term of a sum or a product counts as one)"
            )


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise StudyError(f"this is not SBML: its outermost element is <{tag[:40]}>")
    for name, value in attributes.items():
        namespace, _, attribute = name.rpartition(" ")
        required = attribute == "required" and value.strip() in ("true", "1")
        if required and not re.fullmatch(_DIAGRAM, namespace):
            package = re.search(r"/(\w+)/version\d+$", namespace)
            raise StudyError(
                f"the required package '{package[1] if package else namespace}' is not supported"
            )
