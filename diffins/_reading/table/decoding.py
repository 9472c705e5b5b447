"""From a text file's bytes to its characters."""

import codecs
import re

import charset_normalizer

from ..._common.errors import InputError, listing
from .kinds import HEAD, not_a_table

_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_WORD_WITH_HIGH_BYTES = re.compile(rb'[^,;\t|"\r\n]*[\x80-\xff][^,;\t|"\r\n]*')


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw) or "utf-8"
    if not codec.lower().replace("_", "-").startswith(("utf-16", "utf-32", "utf16", "utf32")) and _is_binary(raw):
        raise not_a_table(name)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise InputError(f"data.encoding={codec} is unknown. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if not (marked or encoding) and codec != "utf-8":  # it only looked like UTF-16
            raise not_a_table(name) from None
        if marked or encoding:
            raise InputError(
                f"{name}, row {line}: the text is not {codec}. Save it as UTF-8, or set data.encoding."
            ) from None
        text = _legacy(raw, name, line, notes)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, row {line}: it holds a null character, so it is not plain text. Remove that.")
    return text


def _is_binary(raw: bytes) -> bool:
    """No code page that a table is saved in uses these control characters."""
    head = raw[:HEAD]
    return len(re.findall(rb"[\x00-\x08\x10-\x19]", head)) > len(head) / 50


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(raw: bytes, name: str, line: int, notes: list[str]) -> str:
    """Read Western text as Windows-1252, aloud. Other code pages cannot be told apart, so ask."""
    lines = (row for row in raw.splitlines() if not row.isascii())
    words = list(dict.fromkeys(word for row in lines for word in _WORD_WITH_HIGH_BYTES.findall(row)))
    mixed = any(word.decode("utf-8", "ignore").encode() == word for word in words)
    western = [word.decode(_WESTERN, "replace") for word in words]
    if not mixed and all(map(_reads_as_western, western)):
        notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252, giving {listing(western, 3)}. "
            "If that is misspelt, set data.encoding."
        )
        return raw.decode(_WESTERN)
    guess = charset_normalizer.from_bytes(b" ".join(words[:500])).best()
    hint = f"; it may be {guess.encoding}" if guess and not mixed else ""
    raise InputError(
        f"{name}, row {line}: the text is not UTF-8, and its encoding cannot be told for sure{hint}. "
        "Save it as UTF-8, or name the code page, as in data.encoding=cp1250."
    )


def _reads_as_western(word: str) -> bool:
    # Other alphabets come out as runs of accented letters, and other Latin pages as signs inside words.
    foreign = r"\ufffd|[^\x00-\x7f]{3}|[^\W\d][¡-©«¬®-±´-¸¼-¿×÷ŸŽžŠš‚ƒ„†‡ˆ‰‹˜™›¹³]|[¡-¯´-¿×÷‚ƒ„†‡ˆ‰‹˜™›][^\W\d]"
    return not re.search(foreign + r"|[a-zß-ÿ][À-Þ]", word)
