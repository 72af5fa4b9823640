"""Reading compressed spectra straight from an HDF5 file's chunks, whatever their shape, and inflating each once.

Through the HDF5 library, inflating an orbit takes a tenth of the retrieval's time and can use only one thread. Here
the library only says where the chunks lie; libdeflate inflates them, twice as fast and in whichever thread wants
them, and only the wanted channels are unshuffled.

A slab is the chunks that share their scanlines. It is inflated tile by tile, and its wanted channels are kept until
its last block has them: in memory, or in a temporary file if they are too many.
"""

import logging
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from math import prod
from pathlib import Path
from typing import BinaryIO, NamedTuple

import deflate
import h5py
import numpy as np
from numpy.typing import NDArray

from gpuprof.core.arrays import Runs, runs
from gpuprof.core.errors import GpuprofError, InputError
from gpuprof.core.group import Group, Variable

MEMORY_BYTES = 1 << 25  # the most that is inflated at once, and the most that a slab keeps in memory
_MOST_CHUNKS = 1 << 22  # whose places are worth listing
_BUFFER_BYTES = 1 << 15  # so that small chunks are read several at a time
_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_log = logging.getLogger(__name__)


class _Tile(NamedTuple):
    """Chunks side by side across the track."""

    across: range  # their numbers
    column: int  # their number along the spectrum
    rows: slice
    channels: NDArray | None  # those that are kept, counted within a chunk; None for all


class _Slab:
    """Each tile's bytes (plane, scanline, row, channel, byte). Shuffling gives each byte of a value a plane."""

    def __init__(self, pieces: Callable[[_Tile], Iterator[NDArray]], shapes: list[tuple[_Tile, tuple[int, ...]]]):
        self._pieces, self._shapes, self._lock = pieces, shapes, threading.Lock()
        self._kept: list[NDArray | int] | None = None  # each tile's bytes, or where they start in the file
        self._file: BinaryIO | None = None

    def load(self) -> list[NDArray | int]:
        with self._lock:
            if self._kept is None:
                large = sum(prod(shape) for _, shape in self._shapes) > MEMORY_BYTES
                self._kept = self._spill() if large else [self._joined(*tile) for tile in self._shapes]
            return self._kept

    def forget(self) -> None:
        self._kept = None

    def _joined(self, tile: _Tile, shape: tuple[int, ...]) -> NDArray:
        pieces = list(self._pieces(tile))
        return np.ascontiguousarray(pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=None)).reshape(shape)

    def _spill(self) -> list[NDArray | int]:
        starts: list[NDArray | int] = []
        try:
            self._file = file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, _discard, file)
            for tile, _ in self._shapes:
                starts.append(file.tell())
                for piece in self._pieces(tile):
                    file.write(np.ascontiguousarray(piece).data)
            file.flush()
        except OSError as error:
            cause = f"large chunks are unpacked there: {error.strerror}; set TMPDIR to a folder with more room"
            raise GpuprofError(f"{tempfile.gettempdir()}: {cause}") from error
        return starts

    def copy(self, lines: slice, routes: list[Runs], into: NDArray) -> None:
        """`into` is (scanline, row, channel, plane). Each tile's route leads there from the channels that it keeps."""
        for kept, route, (tile, (planes, scanlines, *rest)) in zip(self.load(), routes, self._shapes):
            for plane in range(planes):
                if isinstance(kept, int):
                    assert self._file
                    with self._lock:
                        self._file.seek(kept + (plane * scanlines + lines.start) * prod(rest))
                        values = np.frombuffer(self._file.read(len(into) * prod(rest)), "u1").reshape(-1, *rest)
                else:
                    values = kept[plane, lines]
                values = values.view(into.dtype)[..., 0]
                for own, places in route:
                    into[:, tile.rows, places, plane] = values[:, :, own]


def _discard(file: BinaryIO) -> None:
    with suppress(OSError):  # it may hold bytes that found no room
        file.close()


def _filters(variable: Variable) -> list[int]:
    creation = variable.stored.id.get_create_plist()
    return [creation.get_filter(i)[0] for i in range(creation.get_nfilters())]


def _chunk_shape(variable: Variable) -> tuple[int, ...] | None:
    """None if HDF5 can read any part of the variable without the rest of a chunk."""
    if not isinstance(stored := variable.stored, h5py.Dataset) or not stored.chunks:
        return None
    return stored.chunks if _filters(variable) or prod(stored.chunks) * stored.dtype.itemsize < MEMORY_BYTES else None


def _index(variable: Variable, chunk: tuple[int, ...]) -> NDArray | None:
    """Offsets and lengths in the file (slab, column, across, 2); None unless all are plainly deflated."""
    stored, (scanlines, rows, channels) = variable.stored, chunk[-3:]
    slabs, across, columns = (-(-size // part) for size, part in zip(variable.shape[-3:], chunk[-3:]))
    plain = _filters(variable) in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) and stored.dtype.isnative
    if not plain or stored.file.userblock_size or prod(chunk[:-3]) > 1 or slabs * across * columns > _MOST_CHUNKS:
        return None
    index = np.zeros((slabs, columns, across, 2), "i8")

    def note(found: h5py.h5d.StoreInfo) -> None:
        *time, scanline, row, channel = found.chunk_offset
        if not (any(time) or found.filter_mask):
            index[scanline // scanlines, channel // channels, row // rows] = found.byte_offset, found.size

    try:
        stored.id.chunk_iter(note)
    except (OSError, RuntimeError, IndexError, OverflowError):
        return None
    return index if index[..., 1].all() and index.sum(axis=-1).max() <= stored.file.id.get_filesize() else None


class Spectra:
    """Some `channels` of a variable (scanline, row, channel), or of the first time of one that has a time too.

    Fill values are left in, unless the variable is packed: they are then NaN.
    """

    def __init__(self, group: Group, name: str, channels: NDArray) -> None:
        self._group, self._name, self._channels = group, name, channels
        self._variable = variable = group.variable(name)
        if variable.dtype.kind not in "fiub":
            raise InputError(f"{group.path}: `{name}` must hold numbers")
        self._dtype, self._packed = variable.dtype.newbyteorder("="), variable.has_scaling
        self._scanlines, self._rows, _ = variable.shape[-3:]
        chunk = _chunk_shape(variable)
        self._index = _index(variable, chunk) if chunk else None
        if chunk and self._index is None:
            _log.info("%s: `%s` is not stored in plainly deflated chunks, so HDF5 reads it", group.path, name)
        self._chunk = chunk[-3:] if chunk else (1, *variable.shape[-2:])
        self._planes = self._dtype.itemsize if self._index is not None and _SHUFFLE in _filters(variable) else 1
        self._bytes = self._dtype.itemsize // self._planes
        self._tiles = list(self._tiling())
        self._last: dict[int, _Slab] = {}

    def _tiling(self) -> Iterator[_Tile]:
        _, rows, channels = self._chunk
        count, most = -(-self._rows // rows), max(MEMORY_BYTES // (prod(self._chunk) * self._dtype.itemsize), 1)
        columns = np.unique(self._channels // channels).tolist()
        for column in columns:
            wanted = self._channels[self._channels // channels == column] % channels
            # A slab of one small chunk is kept as it inflates, and so is copied only once.
            if self._index is not None and count * len(columns) == 1 and most > 1:
                yield _Tile(range(1), column, slice(0, self._rows), None)
                return
            for first in range(0, count, most):
                across = range(first, min(first + most, count))
                own = slice(first * rows, min(across.stop * rows, self._rows))
                yield _Tile(across, column, own, wanted)

    def fetch(self, scanlines: slice) -> Callable[..., NDArray]:
        """Do now what needs the HDF5 library. The result does the rest in any thread, for all channels or `some`."""
        wanted, height = range(self._scanlines)[scanlines], self._chunk[0]
        numbers = range(wanted.start // height, -(-wanted.stop // height))
        slabs = {number: self._last.get(number) or self._slab(number) for number in numbers}
        self._last = {number: slabs[number] for number in numbers[-1:]}
        return partial(self._gather, wanted, slabs)

    def _slab(self, number: int) -> _Slab:
        lines = len(range(self._scanlines)[number * self._chunk[0] : (number + 1) * self._chunk[0]])
        shapes = [
            (tile, (self._planes, lines, tile.rows.stop - tile.rows.start, kept, self._bytes))
            for tile in self._tiles
            for kept in [self._chunk[2] if tile.channels is None else tile.channels.size]
        ]
        # The slab must not refer to this reader, or its memory would wait for the garbage collector.
        if self._index is not None:
            stored = _Deflated(self._group.path, self._name, self._chunk, self._planes, self._bytes)
            return _Slab(partial(stored.pieces, self._index[number], lines), list(shapes))
        slab = _Slab(partial(_through_hdf5, self._group, self._name, self._chunk, number), list(shapes))
        slab.load()
        return slab

    def _route(self, tile: _Tile, some: NDArray | slice) -> Runs:
        column, within = np.divmod(self._channels, self._chunk[2])
        kept = within if tile.channels is None else np.cumsum(column == tile.column) - 1
        places = np.flatnonzero(column[some] == tile.column)
        return runs(kept[some][places], places)

    def _gather(self, wanted: range, slabs: dict[int, _Slab], some: NDArray | slice = slice(None)) -> NDArray:
        values = np.empty((len(wanted), self._rows, self._channels[some].size), self._dtype)
        routes = [self._route(tile, some) for tile in self._tiles]
        planes, height = values.view(f"u{self._bytes}").reshape(*values.shape, self._planes), self._chunk[0]
        for number, slab in slabs.items():
            start, stop = max(wanted.start, number * height), min(wanted.stop, (number + 1) * height)
            own = planes[start - wanted.start : stop - wanted.start]
            slab.copy(slice(start - number * height, stop - number * height), routes, own)
            if stop - start == height and self._index is not None:
                slab.forget()  # no other block needs it, and the next slab finds its memory in the processor's cache
        if self._packed:
            return np.where(self._variable.missing(values), np.nan, self._variable.unpacked(values))
        return values


def _through_hdf5(group: Group, name: str, chunk: tuple[int, ...], slab: int, tile: _Tile) -> Iterator[NDArray]:
    first, time = tile.column * chunk[2], (0,) * (group.variable(name).ndim - 3)
    assert tile.channels is not None
    low, high = tile.channels.min(), tile.channels.max()
    index = *time, slice(slab * chunk[0], (slab + 1) * chunk[0]), tile.rows, slice(first + low, first + high + 1)
    yield group.stored_values(name, index).take(tile.channels - low, axis=2).view("u1")


class _Deflated(NamedTuple):
    path: object
    name: str
    chunk: tuple[int, ...]
    planes: int
    bytes: int  # of a value, in each plane

    def pieces(self, index: NDArray, lines: int, tile: _Tile) -> Iterator[NDArray]:
        """The tile's wanted bytes, in order."""
        places, size = index[tile.column, tile.across.start : tile.across.stop].tolist(), self._size()
        try:
            with Path(str(self.path)).open("rb", buffering=_BUFFER_BYTES) as file:
                if size > MEMORY_BYTES:
                    yield from self._streamed(file, places[0][0], places[0][1], lines, tile)
                    return
                chunks: list[bytearray] = []
                for packed, alike in groupby((file.seek(at), file.read(n))[1] for at, n in places):  # flags repeat
                    chunks += [deflate.zlib_decompress(packed, size)] * len(list(alike))
            raw = np.frombuffer(chunks[0] if len(chunks) == 1 else b"".join(chunks), "u1")
            taken = self._taken(raw.reshape(len(chunks), self.planes, *self.chunk, self.bytes)[:, :, :lines], tile)
        except (deflate.DeflateError, zlib.error, ValueError, OSError) as error:
            raise InputError(f"{self.path}: `{self.name}` cannot be read, so the file is damaged") from error
        side_by_side = np.moveaxis(taken, 0, 2).reshape(self.planes, lines, -1, *taken.shape[-2:])
        yield side_by_side[:, :, : tile.rows.stop - tile.rows.start]

    def _size(self) -> int:
        return prod(self.chunk) * self.planes * self.bytes

    @staticmethod
    def _taken(raw: NDArray, tile: _Tile) -> NDArray:
        if tile.channels is None:
            return raw
        wanted = runs(tile.channels, np.arange(tile.channels.size))
        return np.concatenate([raw[..., own, :] for own, _ in wanted], axis=-2)

    def _streamed(self, file: BinaryIO, offset: int, length: int, lines: int, tile: _Tile) -> Iterator[NDArray]:
        """A chunk that is too large to inflate whole, one scanline of one plane at a time."""
        inflater, size = zlib.decompressobj(), self._size() // (self.planes * self.chunk[0])
        file.seek(offset)

        def inflate(count: int) -> bytes:
            parts = []
            while count and not inflater.eof:
                packed = inflater.unconsumed_tail or file.read(min(offset + length - file.tell(), 1 << 18))
                parts.append(inflater.decompress(packed, count))
                if not (packed or parts[-1]):
                    raise ValueError("the chunk is cut short")
                count -= len(parts[-1])
            return b"".join(parts)

        for line in range(self.planes * self.chunk[0]):
            raw = np.frombuffer(inflate(size), "u1").reshape(*self.chunk[1:], self.bytes)
            if line % self.chunk[0] < lines:
                yield self._taken(raw[: tile.rows.stop - tile.rows.start], tile)
        if inflate(1):  # which also verifies the checksum
            raise ValueError("the chunk is too long")
