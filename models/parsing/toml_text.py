"""TOML as people type it."""

import re
import tomllib
from typing import Any

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.names import normalise

_PIECE = re.compile(
    r'''(?P<kept>\#[^\n]*|"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)'''
    r"""|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?)"""
    r"""|[“”„](?P<curly>[^“”"\n]*+)[“”"]?|[‘’](?P<single>[^‘’"\n]*+)[‘’]?"""
    r"|(?P<word>[\w\u0300-\u036f]+)|(?P<other>[^\x00-\x7f])",
    re.DOTALL,
)
_ADVICE = {
    r"=\s*[-+]?[0-9]+[,'’ ][0-9]": "write numbers with a decimal point and no comma or space",
    r"[=\[,]\s*[-+]?(\.[0-9]|[0-9]+\.(?![0-9]))": "put a digit on each side of a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b|\bInf\b": "write true, false and inf in lower case",
    r'"[^"]*\\': "write paths with /, or in single quotes",
    r"\{[^}]*$": "a table in { } must stay on one line",
    r"^\s*[\w.]+\s*=\s*[^\s\"'\[{]": "an expression or a word needs quotes",
}


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text if text.isascii() else _PIECE.sub(_to_strict, text))
    except RecursionError:
        raise StudyError("the lists or tables are nested too deeply") from None
    except ValueError as error:
        raise StudyError(f"this is not valid TOML: {error}{_context(text, str(error))}") from None


def _to_strict(piece: re.Match[str]) -> str:
    """Outside strings TOML takes only ASCII, but people write λ = 5, ∞ and curly quotes."""
    kind = piece.lastgroup or ""
    text = piece[kind]
    if kind in ("curly", "single") or (kind == "word" and not text.isascii()):
        return f'"{text}"'
    if kind == "other":
        return " " if text.isspace() else {"∞": "inf", "−": "-"}.get(text, normalise(text))
    return text


def _context(text: str, message: str) -> str:
    """The line at fault, and the likely cause."""
    lines = text.rstrip().split("\n")
    number = re.search(r"at line ([0-9]+)", message)
    if not number and "end of document" not in message:
        return ""
    line = lines[min(int(number[1]), len(lines)) - 1 if number else -1][:1000].strip()
    if re.search("overwrite|twice", message):
        return f" in {shown(line)}; a key or table may be given only once"
    advice = next((f"; {a}" for pattern, a in _ADVICE.items() if re.search(pattern, line)), "")
    return f" in {shown(line)}{advice}"
