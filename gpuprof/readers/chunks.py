"""Reading compressed spectra straight from an HDF5 file's chunks.

Through the netCDF library, inflating an orbit takes a tenth of the retrieval's time and can use only
one thread. Here the library only says where the chunks lie; libdeflate inflates them, twice as fast and in
whichever thread wants them, and only the wanted channels are unshuffled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import deflate
import h5py
import netCDF4
import numpy as np
from numpy.typing import NDArray

from gpuprof.errors import InputError
from gpuprof.readers.source import Group

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_MAX_CACHE_BYTES = 1 << 28


@dataclass(frozen=True)
class _Layout:
    """A variable (time, scanline, row, channel) whose every chunk is some whole scanlines."""

    dtype: np.dtype
    chunk_shape: tuple[int, int, int]
    shuffled: bool
    places: list[tuple[int, int]]  # each chunk's offset and length in the file


def _layout(group: Group, name: str) -> _Layout | None:
    """None for a variable that is stored in any other way, which netCDF must then read."""
    variable = group.variable(name)
    if {"scale_factor", "add_offset"} & set(variable.ncattrs()):
        return None
    chunks: list[h5py.h5d.StoreInfo] = []
    try:
        with h5py.File(group.path, "r", locking=False) as file:
            stored = file[f"{group.group.path}/{name}"]
            creation = stored.id.get_create_plist()
            filters = [creation.get_filter(i)[0] for i in range(creation.get_nfilters())]
            if (
                filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
                or stored.shape != variable.shape
                or file.userblock_size
            ):
                return None
            stored.id.chunk_iter(chunks.append)
            dtype, (times, scanlines, *scanline_shape) = stored.dtype, stored.chunks
    except (OSError, KeyError, RuntimeError):
        return None
    chunks = sorted((chunk for chunk in chunks if chunk.chunk_offset[0] == 0), key=lambda chunk: chunk.chunk_offset)
    complete = len(chunks) == -(-variable.shape[1] // scanlines) and not any(chunk.filter_mask for chunk in chunks)
    if not (complete and times == 1 and tuple(scanline_shape) == variable.shape[2:] and dtype.isnative):
        return None
    return _Layout(dtype, (scanlines, *scanline_shape), _SHUFFLE in filters, [(c.byte_offset, c.size) for c in chunks])


def _cache_a_scanline(variable: netCDF4.Variable) -> None:
    """Let netCDF keep all the chunks that one scanline lies in, or it would inflate them again for every block."""
    if isinstance(chunk := variable.chunking(), list):
        count = prod(-(-size // part) for size, part in zip(variable.shape[2:], chunk[2:]))
        needed = count * prod(chunk) * np.dtype(variable.dtype).itemsize
        if variable.get_var_chunk_cache()[0] < needed <= _MAX_CACHE_BYTES:
            variable.set_var_chunk_cache(needed + 4096)


class Spectra:
    """Some `channels` of a variable (time, scanline, row, channel), with fill values left in."""

    def __init__(self, group: Group, name: str, channels: NDArray) -> None:
        self._group, self._name, self._channels = group, name, channels
        self._scanlines, self._layout = range(group.variable(name).shape[1]), _layout(group, name)
        _cache_a_scanline(group.variable(name))

    def fetch(self, scanlines: slice) -> Callable[[], NDArray]:
        """Read now. The result decodes what was read, in any thread."""
        layout, wanted = self._layout, self._scanlines[scanlines]
        if layout is None or layout.chunk_shape[0] > len(wanted) + 16:  # or each block would inflate the same chunk
            values = self._group.raw(self._name, (0, scanlines))
            return lambda: values.take(self._channels, axis=2)
        first, skip = divmod(wanted.start, layout.chunk_shape[0])
        with open(self._group.path, "rb") as file:  # noqa: PTH123
            places = layout.places[first : -(-wanted.stop // layout.chunk_shape[0])]
            packed = [(file.seek(offset), file.read(length))[1] for offset, length in places]
        return lambda: np.concatenate([self._inflate(layout, chunk) for chunk in packed])[skip : skip + len(wanted)]

    def _inflate(self, layout: _Layout, chunk: bytes) -> NDArray:
        size = layout.dtype.itemsize
        try:
            raw = np.frombuffer(deflate.zlib_decompress(chunk, size * prod(layout.chunk_shape)), "u1")
            if not layout.shuffled or size == 1:
                return raw.view(layout.dtype).reshape(layout.chunk_shape).take(self._channels, axis=2)
            planes = raw.reshape(size, *layout.chunk_shape).take(self._channels, axis=3)
        except (deflate.DeflateError, ValueError) as error:
            raise InputError(f"{self._group.path}: `{self._name}` cannot be read, so the file is damaged") from error
        return np.stack(tuple(planes), axis=-1).view(layout.dtype)[..., 0]
