"""From bytes to text: compression and encodings."""

import codecs
import gzip
import io
import re
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import IO, Any, cast

from ctgpu._support.messages import Argument, Message

_GZIP_MAGIC = b"\x1f\x8b"
MAX_LINE_BYTES = 2**26
_SAMPLE_BYTES = 2**15
# Plain ASCII reads alike in every encoding, so a sample keeps only the ends of a long stretch.
_PLAIN_STRETCH = re.compile(rb"([\x01-\x7f]{16})[\x01-\x7f]+([\x01-\x7f]{16})")


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


def open_bytes(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else path.open("rb")


class Lines:
    """A text file as blocks of whole lines, in UTF-8 with "\\n" and without a byte-order mark."""

    def __init__(self, path: Path, encoding: str) -> None:
        with open_bytes(path) as file:
            head = file.read(2**16)
        name = codecs.lookup(encoding).name.removesuffix("-sig")
        self._file: IO[Any] = open_bytes(path)
        # Most files need no decoding at all.
        if name != "utf-8" or (b"\r" in head and b"\n" not in head):
            self._file = io.TextIOWrapper(self._file, "utf-8-sig" if name == "utf-8" else name)
        elif head.startswith(codecs.BOM_UTF8):
            self._file.read(len(codecs.BOM_UTF8))

    def close(self) -> None:
        self._file.close()

    def read(self, size: int) -> bytes:
        """Read about `size` bytes, up to the end of a line. Return none at the end of the file."""
        block, rest = self._file.read(size), self._file.readline(MAX_LINE_BYTES)
        if len(rest) == MAX_LINE_BYTES:
            raise ValueError(
                f"has a line of over {MAX_LINE_BYTES:,} bytes, which is the limit; "
                "check that its rows end in line breaks"
            )
        lines: bytes = (block + rest).encode() if isinstance(block, str) else block + rest
        if b"\r" in lines:
            lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return lines + b"\n" if lines and not lines.endswith(b"\n") else lines


class LinesAboveFooter(Lines):
    """Reads lines without the last `footer` lines. Empty lines at the very end do not count."""

    def __init__(self, path: Path, encoding: str, footer: int) -> None:
        super().__init__(path, encoding)
        self._footer, self._held = footer, b""

    def read(self, size: int) -> bytes:
        if not self._footer:
            return super().read(size)
        while more := super().read(size):
            self._held += more
            end = len(self._held.rstrip(b" \t\n,;|"))
            for _ in range(min(self._footer, end)):
                end = self._held.rfind(b"\n", 0, max(end, 0))
            if end > 0:
                above, self._held = self._held[: end + 1], self._held[end + 1 :]
                return above
        return b""


def lines_of(path: Path, encoding: str) -> Generator[str, None, None]:
    with closing(Lines(path, encoding)) as lines:
        while block := lines.read(2**16):
            yield from block.decode().split("\n")[:-1]


def detect_encoding(path: Path) -> str:
    import chardet

    eras = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.LEGACY_ISO
    # Latin-9 ties with the far commoner cp1252 on most accents.
    guess = chardet.detect(
        _sample(path), encoding_era=eras, exclude_encodings=["iso8859-15"], prefer_superset=True
    )["encoding"]
    if guess is None:
        problem = (
            "is not text, nor is it Parquet, Arrow or Excel. If it is compressed, use gzip or "
        )
        raise ValueError(
            Message(problem, "unpack it; if it is text, name its ", Argument("encoding"))
        )
    return codecs.lookup(guess).name.removesuffix("-sig")


def _sample(path: Path) -> bytes:
    """The file's first bytes that are not plain ASCII, wherever they are, with their context."""
    sample = b""
    with open_bytes(path) as file:
        while len(sample) < _SAMPLE_BYTES and (block := file.read(_SAMPLE_BYTES)):
            if not block.isascii() or b"\0" in block:
                sample += _PLAIN_STRETCH.sub(rb"\1\2", block + file.readline(_SAMPLE_BYTES))
    return sample
