"""The one place where the bytes of users' files become text."""

import re

import chardet

# A few names cannot tell more code pages apart than Windows' Western and Cyrillic ones.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 cp1251"
_NUMBERS = re.compile(rb"[-+.,;\d\seE]{16,}")  # which are the same in those, and drown the names


def as_text(data: bytes) -> str:
    words = _NUMBERS.sub(b"\n", data)
    found = chardet.detect(words, max_bytes=len(data) + 1, include_encodings=_ENCODINGS.split())
    return data.decode(found["encoding"] or "utf-8", "replace")
