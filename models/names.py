"""What a name may look like."""

import re
import unicodedata

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown

_WORD = r"[^\W\d][\w\u0300-\u036f]*"
# Dots join an SBML reaction to its local parameter.
NAME = rf"{_WORD}(?:\.{_WORD})*"
_NAME = re.compile(NAME)
# Keyboards give the micro sign for mu; text from the web brings invisible characters along.
_LOOKALIKES = {0xB5: "μ", 0x200B: None, 0x2060: None, 0xFEFF: None}


def normalise(text: str) -> str:
    """One spelling for text that looks the same."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_LOOKALIKES))


def to_name(value: object) -> str:
    if not isinstance(value, str):
        raise StudyError(f"expected a name, not {shown(value)}")
    limits.require(len(value), limits.NAME_CHARACTERS, "characters in a name")
    name = normalise(str(value)).strip()
    if not _NAME.fullmatch(name):
        raise StudyError(
            f"{shown(name)} cannot be a name: use letters, digits and _, and do not start with a "
            "digit"
        )
    return name
