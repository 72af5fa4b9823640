"""Taking a source through the model block by block: the calling thread reads and writes, the others compute."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from gpuprof.core.deferred import xr
from gpuprof.core.errors import InputError
from gpuprof.core.files import NETCDF_LOCK, PathLike
from gpuprof.core.flags import Reason
from gpuprof.core.labelled import Labelled
from gpuprof.core.progress import counter
from gpuprof.core.settings import Settings
from gpuprof.forward import packing
from gpuprof.instruments import opening
from gpuprof.instruments.scenes import flagged
from gpuprof.instruments.source import Block, Companions, Source
from gpuprof.retrieval import backends
from gpuprof.retrieval.backends import usable_cores
from gpuprof.retrieval.level2 import writer
from gpuprof.retrieval.products import Product
from gpuprof.retrieval.tally import Tally
from gpuprof_kernels.job import Backend
from gpuprof_kernels.phases import Phase, phase

T = TypeVar("T")
Result = TypeVar("Result", bound=Labelled)
_FEEDERS = 2, 6  # threads for a GPU: enough to overlap reading with solving, and few, as its blocks are large
_log = logging.getLogger(__name__)


def _wait(result: Callable[[], T]) -> T:
    """Let another orbit use the netCDF library meanwhile."""
    NETCDF_LOCK.release()
    try:
        return result()
    finally:
        NETCDF_LOCK.acquire()


def _in_order(tasks: Iterable[Callable[[], T]], threads: int, name: Phase) -> Generator[T]:
    """Run the tasks, with no more of them read ahead than keeps the threads busy."""
    tasks = map(phase(name), tasks)
    if threads == 1:
        yield from map(_wait, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[T]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > threads + 1:
                yield _wait(running.popleft().result)
        while running:
            yield _wait(running.popleft().result)
    finally:
        pool.shutdown(cancel_futures=True)


def _within(name: Phase, items: Iterator[T]) -> Iterator[T]:
    """Count the making of each item towards a phase."""
    while True:
        with phase(name):
            if (item := next(items, None)) is None:
                return
        yield item


def _thread_count(threads: int | None, settings: Settings, backend: Backend) -> int:
    if threads is None:
        on_host = settings.forward.correction == "pca" or backend.name == "cpu"
        return usable_cores() if on_host else int(np.clip(usable_cores(), *_FEEDERS))
    if not (isinstance(threads, int | np.integer) and threads >= 1):
        raise InputError(f"threads must be a positive whole number, not {threads!r}")
    return threads


def process(
    source: Source,
    model: Callable[..., Result],
    settings: Settings,
    backend: Backend,
    threads: int | None,
    progress: bool,
    tally: Tally,
) -> Generator[Result]:
    """The model's result for each block of `source`. The caller holds NETCDF_LOCK."""
    packing.load_reference_data(settings)
    total, threads = prod(source.shape.values()), _thread_count(threads, settings, backend)
    # Small inputs are shared out too. The principal-component preset takes seconds for each pixel.
    size = 16 if settings.forward.correction == "pca" else backend.block_pixels(total, threads)

    def compute(block: Block) -> Result:
        scenes = block()
        try:
            return model(scenes)
        except InputError as error:
            raise InputError(f"{source.name}: {str(error).removeprefix(f'{source.name}: ')}") from None

    tasks = (partial(compute, block) for block in _within("read", source.blocks(size)))
    with counter(total, "pixel", progress) as advance, closing(_in_order(tasks, threads, "prepare")) as results:
        for result in results:
            tally.count(result)
            advance(result.sizes["pixel"])
            result.attrs = result.attrs | source.attrs
            yield result
    _log.log(logging.INFO if tally.usable else logging.WARNING, "%s: %s", source.name, tally)


def lacks_calibration(product: Product, source: Source, settings: Settings) -> bool:
    """Level 1b spectra without soft calibration are retrieved all the same, and marked."""
    return source.level1b and not product.is_calibrated(settings, source.attrs)


def _model_for(product: Product, source: Source, settings: Settings, backend: Backend) -> Callable[..., Labelled]:
    model = partial(product.model, settings=settings, backend=backend)
    if not lacks_calibration(product, source, settings):
        return model
    _log.warning("%s: no soft calibration is applied, so the columns may be biased by several DU", source.name)

    def uncalibrated(scenes: Labelled) -> Labelled:
        result = model(flagged(scenes, Reason.UNCALIBRATED))
        others = [] if result.attrs["stand_ins"] == "none" else [result.attrs["stand_ins"]]
        result.attrs["stand_ins"] = "; ".join([*others, "soft_calibration: none"])
        return result

    return uncalibrated


class Run(NamedTuple):
    """One product of one input: the one path from source to result."""

    product: Product
    given: opening.Input
    settings: Settings
    backend: Backend | str  # a name is weighed against the size of the input
    companions: Companions = Companions()
    threads: int | None = None
    progress: bool = False

    def _through(self, sink: Callable[[Iterable[Labelled], dict[str, int], int], T], tally: Tally) -> T:
        """What `sink` makes of the blocks of results, their leading dimensions, and the number of threads."""
        product, settings, backend = self.product, self.product.tailor(self.settings), self.backend
        with NETCDF_LOCK, ExitStack() as stack:
            with phase("read"):
                opened = opening.open_source(
                    self.given, self.companions, settings, product.ranges_nm, product.takes_raw
                )
                source, settings = stack.enter_context(opened)
            if isinstance(backend, str):
                backend = backends.choose(
                    backend, backends.Size(prod(source.shape.values()), product.label, self.threads)
                )
            model, threads = (
                _model_for(product, source, settings, backend),
                _thread_count(self.threads, settings, backend),
            )
            blocks = stack.enter_context(
                closing(process(source, model, settings, backend, threads, self.progress, tally))
            )
            with phase("write"):
                return sink(_within("prepare", blocks), source.shape, threads)

    def to_file(self, output: PathLike) -> Tally:
        def write(blocks: Iterable[Labelled], shape: dict[str, int], threads: int) -> None:
            run = partial(_in_order, threads=threads, name="write")
            writer.write(output, blocks, shape, self.settings.output.compress, run)

        self._through(write, tally := Tally())
        return tally

    def to_dataset(self) -> xr.Dataset:
        return self._through(lambda blocks, shape, _: collect(blocks, shape), Tally())


def collect(blocks: Iterable[Labelled], shape: dict[str, int]) -> xr.Dataset:
    """Join consecutive blocks, and unfold their `pixel` axis into `shape`."""
    blocks = list(blocks)
    joined = {}
    for name, first in blocks[0].variables.items():
        joined[name] = xr.Variable(first.dims, first.values, first.attrs)
        if "pixel" in first.dims:
            values = np.concatenate([block.variables[str(name)].values for block in blocks])
            joined[name] = xr.Variable(
                (*shape, *first.dims[1:]), values.reshape(*shape.values(), *first.shape[1:]), first.attrs
            )
    return xr.Dataset(joined, attrs=blocks[-1].attrs)
