"""What pyreadstat does not tell: the weight that SPSS declares, and where XPT data end."""

import mmap
import struct
from pathlib import Path

_WEIGHT_PLACE, _FIRST_VARIABLE, _VARIABLE_BYTES = 76, 176, 32
_RECORD = 80


def declared_weight(path: Path, names: list[str]) -> str | None:
    """Return the name of the weight variable that a .sav file declares, if any.

    The file's header gives the weight as a position among the records of the variables.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = "<" if data[64] else ">"

        def integers(place: int, count: int) -> tuple[int, ...]:
            return struct.unpack_from(f"{order}{count}i", data, place)

        (number,), place = integers(_WEIGHT_PLACE, 1), _FIRST_VARIABLE
        if number < 1:
            return None
        for _ in range(number - 1):
            kind, _, has_label, missing_codes = integers(place, 4)
            if kind != 2:
                return None
            place += _VARIABLE_BYTES
            if has_label:
                place += 4 + -(-integers(place, 1)[0] // 4) * 4
            place += 8 * abs(missing_codes)
        short = data[place + 24 : place + 32].rstrip()
        # A later record lists the long names, as SHORT=Long.
        start = max(data.find(edge + short + b"=", place) for edge in (b"\0", b"\t"))
        entry = data[start + len(short) + 2 :][:256] if start >= 0 else short
    text = entry.decode(errors="replace").casefold()
    return max((name for name in names if text.startswith(name.casefold())), key=len, default=None)


def check_transport_file(path: Path, row_bytes: int) -> None:
    """Refuse an XPT file that is cut short or holds several data sets.

    The file does not say how many rows it has. It consists of 80-byte records, and the last record
    is padded with blanks.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + _RECORD
        if data.find(b"HEADER RECORD*******MEMB", start) >= 0:
            raise ValueError("holds more than one data set; export each to a file of its own")
        leftover = (len(data) - start) % max(row_bytes, 1)
        if len(data) % _RECORD or leftover >= _RECORD or data[len(data) - leftover :].strip(b" \0"):
            raise ValueError("is cut short within a row; copy or export it again")
