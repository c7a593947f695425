"""A file's bytes and text: size limits, archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from sbmd_jax.fit.data.dataset import listing

LIMITS = {"bytes": 2_000_000_000, "values": 250_000_000, "columns": 30_000_000}
DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
#: The member that makes a zip archive a workbook.
WORKBOOK = "xl/workbook.xml"

_CHUNK = 1 << 24
_UNPACK_AT_ONCE = 1 << 27
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_DATA_SUFFIX = re.compile(r"\.(csv|tsv|xlsx?|parquet|np[yz]|(lib)?svm|data?)(\.(gz|bz2|xz))?$")
_NOT_DATA = re.compile(r"^(readme|licen[cs]e|citation|changelog)|\.(md|rst|pdf|html?|png|names)$")
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Utf8Text(NamedTuple):
    """A text in UTF-8, and a file that has the same lines, if there is one.

    pandas reads on several cores only from a path.
    """

    content: bytes
    path: Path | None = None


def check_size(count: int, unit: str) -> None:
    """Refuse `count` of something if that is past its limit."""
    if count > LIMITS[unit]:
        raise ValueError(
            f"it holds more than the limit of {LIMITS[unit]:,} {unit}. Use a part of it, or "
            "load it yourself and call sbmd_jax.solve."
        )


def load(path: Path) -> bytes:
    """The content of a file or pipe."""
    check_size(path.stat().st_size, "bytes")
    with path.open("rb") as stream:
        return stream.read() if path.is_file() else _drain(stream)


def unpacked(content: bytes, notes: list[str]) -> bytes:
    """What a compressed file or an archive holds. A workbook or an .npz is left as it is."""
    try:
        for _ in range(3):  # such as a .csv.gz inside a .tar.gz
            content = _unpack(content, notes)
    except (*DAMAGE, tarfile.TarError) as error:
        raise ValueError(f"it cannot be decompressed ({error}). Copy or pack it again.") from None
    for signature, kind in _FOREIGN.items():
        if re.match(signature, content):
            raise ValueError(f"it is {kind}. Save the data as CSV, Parquet, LIBSVM or .npy.")
    return content


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """A text in UTF-8 whose lines end in LF or CRLF. One that is so already is not copied."""
    encoding = _marked_encoding(content) or encoding
    if encoding or not content.isascii():
        content = _recoded(content, encoding, notes).replace(codecs.BOM_UTF8, b"")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:4096])) > 8:
        raise ValueError("it is neither text nor NumPy data. Save it as CSV, LIBSVM or .npy.")
    for debris in b"\x00", b"\x1a":  # padding, and the DOS end of file
        if debris in content:  # A run between two digits leaves a mark, so that they cannot join.
            pattern = rb"(?<![\d.%b])%b+|(?<!%b)%b++(?![\d.])" % ((debris,) * 4)
            content = re.sub(pattern, b"", content).replace(debris, "\ufffd".encode())
    if b"\r" in content:
        content = re.sub(rb"\r(?!\n)", b"\n", content)
    if re.match(rb"\s*```", content):  # pasted with a Markdown fence, whose lines become blank
        content = re.sub(rb"(?m)^```\w* *\r?$", b"", content)
    return content


def as_source(text: bytes, stored: bytes, path: Path) -> Utf8Text:
    """The text, with the path at which `stored` lies if that has only a byte-order mark more."""
    same = text is stored or stored.removeprefix(codecs.BOM_UTF8) == text
    return Utf8Text(text, path.absolute() if same and path.is_file() else None)


def lines_of(content: bytes) -> Iterator[str]:
    """Each line with its newline, without a second copy of the whole text."""
    return (line.decode().replace("\r", "") for line in io.BytesIO(content))


def _recoded(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    try:
        if encoding not in (None, "utf-8"):
            return content.decode(encoding).encode()
        for line in io.BytesIO(content):  # only to check it
            if not line.isascii():
                line.decode()
        return content
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, content.find(error.object) + error.start) + 1
    if encoding:
        raise ValueError(
            f"line {number} is not {encoding} text. Save the file as UTF-8, or name its encoding "
            "with --encoding."
        )
    # Digits and separators are the same in all code pages, so only names are at stake.
    notes.append(
        f"Line {number} is not UTF-8, so such text is read as Windows-1252. If names look wrong, "
        "pass --encoding."
    )
    return content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES).encode()


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8"
    head = content[:4096]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # unmarked UTF-16: every other byte of a digit is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _drain(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_CHUNK)):
        check_size(content.tell(), "bytes")
    return content.getvalue()


def _unpack(content: bytes, notes: list[str]) -> bytes:
    if content.startswith(b"PK\x03\x04"):
        return _unzip(content, notes)
    if content[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in content[:257]:
        return _untar(content, notes)
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, content):
            with opener(io.BytesIO(content)) as stream:
                start = stream.read(_UNPACK_AT_ONCE)
                if len(start) < _UNPACK_AT_ONCE:
                    return start
                # A stream does not declare its size. Seeking measures it and keeps nothing.
                check_size(stream.seek(LIMITS["bytes"] + 1), "bytes")
                stream.seek(0)
                return _drain(stream)
    return content


def _unzip(content: bytes, notes: list[str]) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "bytes")
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if all(name.endswith(".npy") for name in names) or WORKBOOK in names:
            return content
        with archive.open(_data_member(names, notes)) as stream:
            return _drain(stream)


def _untar(content: bytes, notes: list[str]) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        name = _data_member([member.name for member in archive if member.isfile()], notes)
        return _drain(archive.extractfile(name) or io.BytesIO())


def _data_member(names: list[str], notes: list[str]) -> str:
    """The one file of an archive that holds data."""
    bases = {name: PurePosixPath(name).name.lower() for name in names}
    shown = [name for name in names if not bases[name].startswith(".")]
    found = [name for name in shown if not _NOT_DATA.search(bases[name])]
    found = [name for name in found if _DATA_SUFFIX.search(bases[name])] or found or shown
    if len(found) != 1:
        raise ValueError(
            f"it is an archive of {'several' if found else 'no'} files that may hold the data "
            f"({listing(found)}). Unpack it, and name one."
        )
    if len(shown) > 1:
        notes.append(f"Read {listing(found)}, of the archive's {len(shown):,} files.")
    return found[0]
