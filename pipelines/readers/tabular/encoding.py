"""From bytes to text: byte-order marks, UTF-16 and Windows code pages."""

import codecs
import re

from schemas.errors import InputError

UTF8 = "utf-8"
WESTERN_NOTE = "text that is not UTF-8 was read as Windows-1252 (set encoding if letters look wrong)"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, UTF8),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_OR_WESTERN = "makeham-windows-1252"
_SAMPLE = 2**16


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WESTERN, _as_western)


def detect_encoding(head: bytes, name: str, given: str | None = None) -> tuple[str, int]:
    """The encoding of a file that starts with `head`, and the length of its byte-order mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    head = head[:_SAMPLE]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    wide = "utf-16-le" if odd > even else "utf-16-be"
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f'{name}: encoding "{given}" is not known. Try "utf-8" or "cp1252".') from None
        encoding = codecs.lookup(given).name
        return {"utf-8-sig": UTF8, "utf-16": wide}.get(encoding, encoding), 0
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return wide, 0
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > len(head) / 100:
        raise InputError(f"{name} is not text, an Excel workbook or Parquet. Save it as one of those.")
    return _code_page(head), 0


def _code_page(head: bytes) -> str:
    """Western text has accents here and there. Whole words of such bytes are another script."""
    if is_utf8(head[: head.rfind(b"\n") + 1] or head):
        return UTF8
    runs = re.findall(rb"[\x80-\xff]+", head)
    if 2 * sum(len(run) for run in runs if len(run) > 3) < sum(map(len, runs)):
        return UTF8
    from charset_normalizer import from_bytes

    best = from_bytes(head[: head.rfind(b"\n") + 1] or head, cp_isolation=_OTHER_SCRIPTS).best()
    return codecs.lookup(best.encoding).name if best else UTF8


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def decoder(encoding: str) -> codecs.IncrementalDecoder:
    """Bytes that are not valid UTF-8 are taken as Windows-1252, which also serves files that mix the two."""
    return codecs.getincrementaldecoder(encoding)(_OR_WESTERN if encoding == UTF8 else "strict")


def undecodable(name: str, encoding: str) -> InputError:
    return InputError(f"{name} is not valid {encoding} text throughout. Set encoding, or save it as UTF-8.")


def decode(data: bytes, name: str, encoding: str, *, final: bool = True) -> str:
    try:
        return decoder(encoding).decode(data, final)
    except UnicodeError:
        raise undecodable(name, encoding) from None


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of a file, however it was saved, with no byte-order mark and with \\n ending each line."""
    encoding, mark = detect_encoding(data, name, encoding)
    text = decode(data[mark:], name, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
