"""Names and text within the limits of FITS (standard 4.0, sections 4.2.1 and 7.3).

Headers and cells hold only printable ASCII, readers drop trailing blanks, and the names of columns
must differ by more than their case. Text that breaks a limit is percent-encoded, as in a URL.
"""

import itertools
import re
import string
from collections.abc import Iterable
from urllib.parse import quote

MAX_COLUMNS = 999
_MAX_NAME_LENGTH = 68  # what one card holds; the standard forbids continuing a name on the next
# The standard advises letters, digits and underscores. Stores also have these four signs, as in
# g-r and mag[0], which it allows.
_UNFIT_FOR_NAME = re.compile(r"[^\w\[\]+-]", re.ASCII)
# In a header, astropy can take ' for the end of a value, and & for the sign that it continues.
_UNESCAPED = " " + re.sub("[%'&]", "", string.punctuation)


def is_storable(text: str) -> bool:
    return text.isascii() and text.isprintable() and not text.endswith(" ")


def escaped(text: str) -> str:
    """Return storable text, from which `urllib.parse.unquote` gives this text back."""
    quoted = quote(text, _UNESCAPED)
    return f"{quoted[:-1]}%20" if quoted.endswith(" ") else quoted


def column_names(names: Iterable[str]) -> dict[str, str]:
    """Give each column a name for FITS. Names that fit go first, and then earlier ones."""
    fitting = {name: _UNFIT_FOR_NAME.sub("_", name)[:_MAX_NAME_LENGTH] or "_" for name in names}
    chosen: dict[str, str] = {}
    used = set()

    def claim(name: str, candidate: str) -> bool:
        if is_free := candidate.lower() not in used:
            chosen[name] = candidate
            used.add(candidate.lower())
        return is_free

    for name, candidate in fitting.items():
        if name == candidate:
            claim(name, candidate)
    for name, stem in fitting.items():
        suffixes = itertools.chain([""], (f"_{number}" for number in itertools.count(2)))
        while name not in chosen:
            suffix = next(suffixes)
            claim(name, stem[: _MAX_NAME_LENGTH - len(suffix)] + suffix)
    return {name: chosen[name] for name in fitting}
