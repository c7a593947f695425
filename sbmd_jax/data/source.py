"""A file's bytes and text: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

LIMITS = {"bytes": 2_000_000_000, "values": 250_000_000, "columns": 30_000_000}
DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

_CHUNK = 1 << 24
_UNPACK_AT_ONCE = 1 << 27
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"PAR1\x15": "a Parquet file",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def check_size(count: int, unit: str) -> None:
    """Refuse `count` of something if that is past its limit."""
    if count > LIMITS[unit]:
        raise ValueError(
            f"it holds more than the limit of {LIMITS[unit]:,} {unit}. Use a part of it, or "
            "load it yourself and call sbmd_jax.solve."
        )


def load(path: Path) -> bytes:
    """The content of a file or pipe, decompressed. An .npz archive is left as it is."""
    check_size(path.stat().st_size, "bytes")
    with path.open("rb") as stream:
        content = _drain(stream)
    try:
        content = _unpack(content)
    except DAMAGE as error:
        raise ValueError(f"it cannot be decompressed ({error}). Copy or pack it again.") from None
    for signature, kind in _FOREIGN.items():
        if re.match(signature, content):
            raise ValueError(f"it is {kind}. Save the data as CSV, LIBSVM or .npy.")
    return content


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with every kind of line end turned into a newline."""
    encoding = _marked_encoding(content) or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(
                f"line {line} is not {encoding} text. Save the file as UTF-8, or name its "
                "encoding with --encoding."
            ) from None
        # Digits and separators are the same in all code pages, so only names are at stake.
        text = content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        notes.append(
            f"Line {line} is not UTF-8, so such text is read as Windows-1252. If names look "
            "wrong, pass --encoding."
        )
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise ValueError("it is neither text nor NumPy data. Save it as CSV, LIBSVM or .npy.")
    for debris in "\ufeff\x00\x1a":  # marks of joined files, padding, the DOS end of file
        if debris in text:  # a run between two digits stays, so that they cannot join
            text = re.sub(
                rf"(?<![\d.{debris}]){debris}+|(?<!{debris}){debris}++(?![\d.])", "", text
            )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*```", text):  # pasted with a Markdown fence, whose lines become blank
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return text


def lines_of(text: str) -> Iterator[str]:
    """Each line with its newline, without a second copy of the whole text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8"
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # unmarked UTF-16: every other byte of a digit is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _drain(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_CHUNK)):
        check_size(content.tell(), "bytes")
    return content.getvalue()


def _unpack(content: bytes) -> bytes:
    if content.startswith(b"PK\x03\x04"):
        return _unzip(content)
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, content):
            with opener(io.BytesIO(content)) as stream:
                unpacked = stream.read(_UNPACK_AT_ONCE)
                if len(unpacked) < _UNPACK_AT_ONCE:
                    return unpacked
                # A stream does not declare its size. Seeking measures it and keeps nothing.
                check_size(stream.seek(LIMITS["bytes"] + 1), "bytes")
                stream.seek(0)
                return _drain(stream)
    return content


def _unzip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX/")
        ]
        check_size(sum(member.file_size for member in members), "bytes")
        if all(member.filename.endswith(".npy") for member in members):
            return content
        if len(members) > 1:
            raise ValueError(
                "it is a workbook or an archive of several files. Save one table as CSV."
            )
        with archive.open(members[0]) as stream:
            return _drain(stream)
