"""From bytes to text: compression and encodings."""

import codecs
import gzip
import io
import re
from collections.abc import Generator
from pathlib import Path
from typing import IO, cast

from ctgpu._support.messages import Argument, Message

_GZIP_MAGIC = b"\x1f\x8b"
MAX_LINE_BYTES = 2**26
_SAMPLE_BYTES, _PIECE_BYTES = 2**15, 2**16
# Plain ASCII reads alike in every encoding, so a sample keeps only the ends of a long stretch.
_PLAIN_STRETCH = re.compile(rb"([\x01-\x7f]{16})[\x01-\x7f]+([\x01-\x7f]{16})")


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP_MAGIC


def open_bytes(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    """Open a text file so that all lines end in "\\n", and a byte-order mark is dropped."""
    name = codecs.lookup(encoding).name
    return io.TextIOWrapper(open_bytes(path), "utf-8-sig" if name == "utf-8" else name)


class Lines:
    """Reads blocks of whole lines, without the last `footer` lines of the file.

    Empty lines at the very end do not count towards the footer.
    """

    def __init__(self, file: IO[str], footer: int = 0) -> None:
        self._file, self._footer, self._held = file, footer, ""

    def read(self, size: int) -> str:
        """Read about `size` characters, up to a line's end. Return none at the end of the file."""
        if not self._footer:
            return self._next_lines(size)
        while more := self._next_lines(size):
            self._held += more
            end = len(self._held.rstrip(" \t\n,;|"))
            for _ in range(min(self._footer, end)):
                end = self._held.rfind("\n", 0, max(end, 0))
            if end > 0:
                above, self._held = self._held[: end + 1], self._held[end + 1 :]
                return above
        return ""

    def _next_lines(self, size: int) -> str:
        # Small pieces are decoded within the processor's cache, which is faster.
        step = min(size, _PIECE_BYTES)
        pieces = [self._file.read(step) for _ in range(0, size, step)]
        rest = self._file.readline(MAX_LINE_BYTES)
        if len(rest) == MAX_LINE_BYTES:
            raise ValueError(
                f"has a line of over {MAX_LINE_BYTES:,} bytes, which is the limit; "
                "check that its rows end in line breaks"
            )
        lines = "".join([*pieces, rest])
        return lines + "\n" if lines and not lines.endswith("\n") else lines


def lines_of(path: Path, encoding: str) -> Generator[str, None, None]:
    with open_text(path, encoding) as file:
        lines = Lines(file)
        while block := lines.read(2**16):
            yield from block.split("\n")[:-1]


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
