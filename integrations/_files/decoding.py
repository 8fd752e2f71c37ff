"""From bytes to text: compression and encodings."""

import codecs
import gzip
import io
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, cast

from ctgpu._support.wording import Argument, Message

_GZIP_MAGIC = b"\x1f\x8b"
MAX_LINE_BYTES = 2**26
_SAMPLE_LINES = 500
# UTF-32 first, because its mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)
]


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
    with open_bytes(path) as file:
        head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > 10 * min(even, odd) and max(even, odd) > len(head) / 40:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise ValueError(
            "has NUL bytes, so it is not text, nor is it Parquet, Arrow or Excel. "
            "If it is compressed, use gzip or unpack it"
        )
    return "utf-8" if _is_utf8(path) else _code_page(path)


def _is_utf8(path: Path) -> bool:
    try:
        with closing(Lines(path, "utf-8")) as lines:
            while block := lines.read(2**20):
                if not block.isascii():
                    block.decode()
    except UnicodeDecodeError:
        return False
    return True


def _non_ascii_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines_of(path, "latin-1"), 1):
        if not line.isascii():
            yield number, line.encode("latin-1") + b"\n"


def _code_page(path: Path) -> str:
    from charset_normalizer import from_bytes

    legacy: list[tuple[int, bytes]] = []
    utf8_lines = legacy_lines = 0
    for number, line in _non_ascii_lines(path):
        if line.decode("utf-8", "ignore").encode() == line:
            utf8_lines += 1
        elif (legacy_lines := legacy_lines + 1) <= _SAMPLE_LINES:
            legacy.append((number, line))
    # A few lines in any code page are valid UTF-8 by chance. More than a few mean that the file
    # mixes encodings, so the same label could be read in two ways.
    if utf8_lines > legacy_lines / 20:
        raise ValueError(
            Message(
                f"is partly UTF-8, but line {legacy[0][0]} is not. Save it in one encoding, or "
                "name one with ",
                Argument("encoding"),
            )
        )
    sample = b"".join(line for _, line in legacy)
    matches = from_bytes(sample, cp_isolation=[*_WINDOWS_PAGES, "gb18030"])
    western = sample.decode("cp1252", "replace")
    # A few accents among plain letters fit many code pages equally, and cp1252 is the commonest.
    runs = sum(not (a.isascii() or b.isascii()) for a, b in pairwise(western))
    sparse = runs < sum(not c.isascii() for c in western) / 3
    plausible = not matches or any("cp1252" in match.could_be_from_charset for match in matches)
    if "\ufffd" not in western and sparse and plausible:
        return "cp1252"
    if (best := matches.best()) is None:
        raise ValueError(
            Message(
                f"is not UTF-8 (line {legacy[0][0]}); name its encoding with ", Argument("encoding")
            )
        )
    return best.encoding
