"""Rows of text cells, held as one block of bytes so that a column costs no Python object per row."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from oximal.errors import DataError
from oximal.profiles.reading.facts import Facts

MAX_LINES = 10_000_000
MAX_COLUMNS = 16_384  # as many as a spreadsheet has
LONGEST = 120  # bytes kept of a cell: more than any number or range of stamps needs
_BETWEEN = "\x1f"
_CHUNK = 2**18  # bytes scanned at a time, so that the work stays in the processor's cache
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2013": "-", "\u2014": "-", "\ufeff": ""}


class Grid:
    """The cells of a file or sheet. Rows count from 0; `numbers` gives what the user would call each.

    Attributes:
        separator: as the file had it, which hints at the decimal mark; "" for a workbook or JSON.
        widths: the number of cells in each row.
        facts: what the file says about the table elsewhere.
        miscut: whether a cut fell between quotes, so that the text needs a real CSV parser.
    """

    def __init__(self, text: bytes, separator: str, name: str, noun: str = "line") -> None:
        self.name, self.noun, self.separator, self._mark = name, noun, separator, separator
        self._text, self._bytes = text, np.frombuffer(text, np.uint8)
        self.facts, self.miscut = Facts(), False
        edges, firsts = [np.array([-1], np.int32)], [np.array([0], np.int32)]
        cells, lines, start, quoted = 0, 0, 0, separator != _BETWEEN and b'"' in text
        while start < len(text):
            end = text.find(b"\n", start + _CHUNK) + 1 or len(text)
            chunk = self._bytes[start:end]
            is_cut = (chunk == ord(separator)) | (chunk == ord("\n"))
            cuts = np.flatnonzero(is_cut | (chunk == ord('"')) if quoted else is_cut)
            if quoted:
                real = np.flatnonzero(is_cut[cuts])
                self.miscut |= bool(((real - np.arange(len(real))) & 1).any())  # after an odd number of quotes
                cuts = cuts[real]
            firsts.append((np.flatnonzero(chunk[cuts] == ord("\n")) + (cells + 1)).astype(np.int32))
            edges.append((cuts + start).astype(np.int32))
            cells, lines, start = cells + len(cuts), lines + len(firsts[-1]), end
            if lines > MAX_LINES:
                raise DataError(f"{name} has more than {MAX_LINES:,} {noun}s, which is the most. Split it.")
        if not text.endswith(b"\n"):
            edges.append(np.array([len(text)], np.int32))
            firsts.append(np.array([cells + 1], np.int32))
        self._edges, self._first = np.concatenate(edges), np.concatenate(firsts)
        self.widths = np.diff(self._first)
        self.numbers = np.arange(1, len(self.widths) + 1, dtype=np.int32)
        if self.widths.max() > MAX_COLUMNS:
            raise DataError(
                f"{self.place(int(self.widths.argmax()))} has {self.widths.max():,} columns; the most is "
                f"{MAX_COLUMNS:,}. Export a row for each time."
            )

    @classmethod
    def from_rows(cls, rows: Iterable[Iterable[str]], name: str, noun: str, separator: str = "") -> Grid:
        text = plain("\n".join(_BETWEEN.join(row).replace("\n", " ") for row in rows))
        grid = cls(text.encode(errors="replace") + b"\n", _BETWEEN, name, noun)
        grid.separator = separator
        return grid

    def __len__(self) -> int:
        return len(self.widths)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.noun} {self.numbers[row]}"

    def row(self, row: int) -> list[str]:
        text = self._text[self._edges[self._first[row]] + 1 : self._edges[self._first[row + 1]]]
        return [_bare(cell) for cell in text.decode().split(self._mark)]

    def column(self, column: int, rows: np.ndarray) -> np.ndarray:
        """One cell of each of these rows, as an array of trimmed bytes; empty where a row is too short."""
        cell, widths = self._first.take(rows), self.widths.take(rows)
        cell += column
        start, end = self._edges.take(cell, mode="clip"), self._edges[1:].take(cell, mode="clip")
        start += 1
        np.copyto(end, start, where=widths <= column)
        self._trim(start, end)
        length = np.minimum(end - start, LONGEST)
        size = max(1, int(length.max(initial=0)))
        last = len(self._text) - size
        windows = np.ndarray(last + 1, f"S{size}", self._text, strides=(1,))
        cells = windows[np.minimum(start, last)]
        if (length != size).any():
            block = cells.view(np.uint8).reshape(-1, size)
            block *= np.tri(size + 1, size, -1, np.uint8).take(length, axis=0)
        for i in np.flatnonzero(start > last):
            cells[i] = self._text[start[i] : end[i]]
        return cells

    def _trim(self, start: np.ndarray, end: np.ndarray) -> None:
        """Moves the bounds in past spaces and quotes. A spreadsheet's ="text" counts as quoted."""
        for _ in range(LONGEST):
            first, last = self._bytes.take(start, mode="clip"), self._bytes.take(end - 1, mode="clip")
            left = (first <= ord(" ")) | (first == ord('"')) | (first == ord("="))
            right = (last <= ord(" ")) | (last == ord('"'))
            if not ((left | right) & (start < end)).any():
                return
            start += left & (start < end)
            end -= right & (start < end)


def _bare(cell: str) -> str:
    cell = cell.strip()
    return cell[cell.index('"') + 1 : -1].replace('""', '"').strip() if re.fullmatch('=?".*"', cell) else cell


def plain(text: str) -> str:
    """Text with typographic spaces and dashes made ordinary."""
    if not text.isascii():
        for odd, usual in _LOOKALIKES.items():
            text = text.replace(odd, usual)
    return text


def fold(name: str) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", plain(name)).casefold())


def words(name: str) -> str:
    """A name as lower-case words, so that "validTo" and "VALID_TO" both read "valid to"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def text_of(cell: bytes) -> str:
    return cell.decode(errors="replace")
