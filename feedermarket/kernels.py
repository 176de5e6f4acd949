"""How the numerical kernels are compiled, where they are cached, and how to tell that one is compiling."""

import contextlib
import inspect
import logging
import os
import stat
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import is_jitted

_log = logging.getLogger(__name__)
_config: Any = numba.config
_without_cache: list[Any] = []
"""The kernels for which no cache can be written."""


def _compiler(**options: Any) -> Any:
    # No kernel is passed as a C callback, and each such wrapper takes time to compile.
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**options)(function)
        if not _config.DISABLE_JIT:
            _cache(compiled)
        return compiled

    return decorate


kernel = _compiler()

inlined_kernel = _compiler(inline="always")
"""For the body of a loop over slots, which the compiler can then vectorise."""

inner_kernel = _compiler(_nrt=False, forceinline=True)
"""For a helper that is passed arrays for each device, and makes none. It counts no references to them."""

fast_kernel = _compiler(fastmath=True)
"""It may reorder sums. No agent uses it, since a last bit would depend on which agents share an actor."""


def _cache(compiled: Any) -> None:
    """Where numba would; else in the temporary folder; else nowhere, so that each process compiles."""
    try:
        compiled.enable_caching()
    except RuntimeError:  # Neither the install nor the home can be written.
        usual = _config.CACHE_DIR
        try:
            _config.CACHE_DIR = str(_private_folder())
            compiled.enable_caching()
        except (OSError, RuntimeError):
            _without_cache.append(compiled)
        _config.CACHE_DIR = usual
    # numba looks only at a kernel's own file, though the machine code holds that of all the kernels it calls.
    # The version is the one thing that it checks before it loads types, which an upgrade may have renamed.
    if index := getattr(compiled._cache, "_cache_file", None):
        index._version = index._version, _sources_called(compiled.__module__)


@cache
def _sources_called(module: str) -> tuple[int, ...]:
    """Checksums of a module with kernels, and of those whose kernels it imports, singly or by module."""
    found = sys.modules[module]
    names = {
        each.__name__ if isinstance(each, ModuleType) else each.__module__
        for each in vars(found).values()
        if is_jitted(each) or (isinstance(each, ModuleType) and each.__name__.startswith("feedermarket."))
    }
    called = (checksum for name in sorted(names - {module}) for checksum in _sources_called(name))
    return zlib.crc32(Path(inspect.getfile(found)).read_bytes()), *called


def _private_folder() -> Path:
    """A cache holds code, so a folder that someone else could have filled is refused."""
    if not hasattr(os, "getuid"):  # On Windows, each user has a temporary folder.
        return Path(tempfile.gettempdir(), "feedermarket-kernels")
    folder = Path(tempfile.gettempdir(), f"feedermarket-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


def prepare_numba() -> None:
    """Fill numba's registries, which is most of the time that a process takes to load its first kernel."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


class _Compilations(event.Listener):
    def __init__(self, started: Callable[[], None], ended: Callable[[], None]) -> None:
        self._started, self._ended = started, ended
        self._thread, self._depth = threading.get_ident(), 0

    def on_start(self, _: event.Event) -> None:
        if threading.get_ident() == self._thread:
            self._depth += 1
            if self._depth == 1:
                self._started()

    def on_end(self, _: event.Event) -> None:
        if threading.get_ident() == self._thread:
            self._depth -= 1
            if self._depth == 0:
                self._ended()


@contextlib.contextmanager
def on_compiling(started: Callable[[], None], ended: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hear of each kernel that this thread has to compile, with those that it calls, for want of a cache."""
    with event.install_listener("numba:compile", _Compilations(started, ended)):
        yield


def announce_compiling(what: str) -> None:
    outlook = "Later runs find them in the cache."
    if _without_cache:
        outlook = "Every run will, until NUMBA_CACHE_DIR names a folder that can be written."
    _log.info("Compiling the kernels of %s. %s", what, outlook)


def announced(what: str) -> contextlib.AbstractContextManager[None]:
    """Say so, once, if a kernel has to be compiled in this block."""
    return on_compiling(cache(lambda: announce_compiling(what)))


class _NotCached(BaseException):
    """Not an Exception, which numba or an agent's host would take for a failure."""


def runs_from_cache(precompile: Callable[[], None]) -> bool:
    """Run it as far as the first kernel that would have to be compiled, and say whether there was none."""

    def stop() -> None:
        raise _NotCached

    with contextlib.suppress(_NotCached), on_compiling(stop):
        precompile()
        return True
    return False
