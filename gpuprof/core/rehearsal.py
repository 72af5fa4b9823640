"""Trying a file in a child process first: on some damaged headers HDF5 loops for ever or crashes, past any catching."""

import faulthandler
import gc
import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

Reader = Callable[[Path], str | None]

# A loop burns CPU time and a slow disk or a tape does not, so those may take as long as they need.
CPU_SECONDS = 10
_SOUND, _UNSETTLED = "", "?"  # the second if the reader raised an error, which the caller is about to meet for itself
_MOST_VERDICTS = 4096
_verdicts: dict[tuple, str] = {}


def fault(reader: Reader, path: Path, *next_paths: Path) -> str | None:
    """What `reader` finds wrong with the file, or does to the process. Any one state of a file is tried once.

    Forking costs more than trying a file, so the child goes on to those that will be asked about next.
    """
    keys = {each: _key(reader, each) for each in (path, *next_paths)}
    known = {each: _verdicts.get(key, _UNSETTLED) for each, key in keys.items()}
    if untried := [each for each, verdict in known.items() if verdict == _UNSETTLED]:
        if len(_verdicts) > _MOST_VERDICTS:
            _verdicts.clear()
        for each, verdict in zip(untried, _in_child(reader, untried)):
            known[each] = _verdicts[keys[each]] = verdict
    return None if known[path] in (_SOUND, _UNSETTLED) else known[path]


def _key(reader: Reader, path: Path) -> tuple:
    status = path.stat()
    return reader, path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _verdict(reader: Reader, path: Path) -> str:
    """On one line."""
    try:
        return " ".join((reader(path) or _SOUND).split())
    except Exception:
        return _UNSETTLED


def _in_child(reader: Reader, paths: list[Path]) -> list[str]:
    """The verdicts, as far as the first file that is not sound."""
    answer, channel = os.pipe()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads; the child takes none of their locks
            child = os.fork()
    except (AttributeError, OSError):  # Windows, or no room for a process
        child = None
    if child == 0:
        _play(reader, paths, channel)
    os.close(channel)
    verdicts: list[str] = []
    with os.fdopen(answer, "rb") as pipe:
        if child is None:
            return [_verdict(reader, paths[0])]
        try:
            while len(verdicts) < len(paths) and not any(verdicts) and (said := pipe.readline()):
                verdicts.append(said.decode().strip())
        except BaseException:  # Ctrl-C
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            ending = 0
            with suppress(ChildProcessError):  # if the program ignores SIGCHLD
                ending = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if len(verdicts) == len(paths) or any(verdicts):
        return verdicts
    if ending == -signal.SIGPROF:
        return [*verdicts, "its header is damaged: the HDF5 library never finishes reading it"]
    return [*verdicts, "it crashes the library that reads it, so it is damaged or not a file of this kind"]


def _play(reader: Reader, paths: list[Path], channel: int) -> NoReturn:
    try:
        import resource  # which Windows lacks

        gc.disable()  # or it might close, and so write to, a file of the parent's
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        for path in paths:
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            os.write(channel, f"{(verdict := _verdict(reader, path))}\n".encode(errors="replace"))
            if verdict:
                break
    except BaseException:
        os.write(channel, f"{_UNSETTLED}\n".encode())
    finally:
        os._exit(0)
