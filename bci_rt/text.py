"""Reading text files as editors and spreadsheets save them."""

import codecs
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from bci_rt.errors import BadInput

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GUESSED = "cp1252"


def encoding_of(path: Path) -> str:
    """Return the encoding that a file marks, else UTF-8 if all of it is that, else Windows-1252."""
    with path.open("rb") as file:
        chunk = file.read(1 << 20)
        for mark, encoding in _MARKS:
            if chunk.startswith(mark):
                return encoding
        for encoding, high_bytes in (("utf-16-le", chunk[1:200:2]), ("utf-16-be", chunk[0:200:2])):
            if high_bytes.count(0) > 0.8 * len(high_bytes):
                return encoding
        decoder, plain = codecs.getincrementaldecoder("utf-8")(), True
        try:
            while chunk:
                plain &= decoder.decode(chunk).isascii()
                chunk = file.read(1 << 20)
            decoder.decode(b"", final=plain)  # after other letters of UTF-8, half a letter means a file cut short
        except UnicodeDecodeError:
            return _GUESSED
    return "utf-8"


def code_page_notes(path: Path, encoding: str, texts: Iterable[str]) -> list[str]:
    """Return a note if any of these texts from a file has letters that rest on a guess at its code page."""
    doubtful = next((text for text in texts if not text.isascii()), None) if encoding == _GUESSED else None
    if doubtful is None:
        return []
    return [
        f"{path.name} is not UTF-8, so its code page is guessed to be Windows-1252, which gives "
        f"'{doubtful.strip()[:60]}'. If those are the wrong letters, save it as UTF-8."
    ]


def read_text(path: Path) -> str:
    """Return a file's text, with plain line ends."""
    try:
        return path.read_text(encoding_of(path))
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise BadInput(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from None


def canonical(name: str) -> str:
    """Return the form in which names are compared: letter case and stray spaces do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def inert(text: str) -> str:
    """Return text for a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def printable(text: object) -> str:
    """Return text for a terminal: one line, and no control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))
