"""Compile forms and expressions so that no interrupted or concurrent run can block another.

FFCx compiles inside its cache, and takes NAME.c without NAME.c.cached for the work of a live process. A kill
leaves just that, and then every later run times out. Here FFCx compiles in a folder that no other process
knows, and the finished files are renamed into the cache. FFCx is only ever shown a complete entry, so nobody
waits and nothing needs a lock. Two processes that need the same form at the same time both compile it.

Each entry has a folder of its own. FFCx lists the folder at every load, which takes long in a large cache.
"""

import importlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit

# These make up the name of a cache entry. FFCx has no public way to tell that name without claiming it.
from ffcx.codegeneration.jit import _compilation_signature, _compute_option_signature

from rbocp.compilation_log import logged_compilation
from rbocp.errors import RbocpError
from rbocp.parallel import collective

Options = dict[str, Any]
# FFCx compiles a form, or an expression with its reference points.
Source: TypeAlias = ufl.Form | tuple[ufl.core.expr.Expr, np.ndarray]

# Our entries lie in this folder of the cache. So they never share a file with one that plain DOLFINx is
# writing, or that the orphaned compiler of a killed run may still overwrite.
_OWN_FOLDER = "rbocp"
_BUILD_FOLDER_PREFIX = "rbocp-build-"
# A build folder of this age, in seconds, belongs to no live process on any host.
_ABANDONED_AFTER = 7 * 24 * 3600
# What FFCx and CFFI import during the first compilation of a process.
_COMPILER_MODULES = ("ffcx.compiler", "cffi.cparser", "cffi.recompiler", "cffi._shimmed_dist_utils")


def compiled_form(form: ufl.Form) -> Any:
    """Return `fem.form(form)`. This is collective on the form's mesh, and a failure raises on every rank."""
    comm = form.ufl_domains()[0].ufl_cargo().comm
    jit_options = _provide_on_all_ranks(form, {"scalar_type": default_scalar_type}, comm)
    with collective(comm):
        return fem.form(form, jit_options=jit_options, jit_comm=MPI.COMM_SELF)


def compiled_expression(
    expression: ufl.core.expr.Expr,
    points: np.ndarray,
    comm: MPI.Comm,
    form_compiler_options: Mapping[str, Any] | None = None,
) -> fem.Expression:
    """Return the `fem.Expression` at these reference points, which are rows.

    This is collective on `comm`, and a failure raises on every rank.
    """
    points = np.atleast_2d(points)
    scalar_type = getattr(expression, "dtype", default_scalar_type)
    ffcx_options = {**(form_compiler_options or {}), "scalar_type": scalar_type}
    jit_options = _provide_on_all_ranks((expression, points), ffcx_options, comm)
    with collective(comm):
        return fem.Expression(expression, points, MPI.COMM_SELF, ffcx_options, jit_options, scalar_type)


class _Entry(NamedTuple):
    """The files of one compiled form or expression in a folder."""

    code: Path
    library: Path
    marker: Path

    @classmethod
    def named(cls, name: str, folder: Path) -> Self:
        """Return the entry that FFCx would write for the module `name`."""
        return cls(
            code=folder / f"{name}.c",
            library=folder / f"{name}{EXTENSION_SUFFIXES[0]}",
            marker=folder / f"{name}.c.cached",
        )

    def is_complete(self) -> bool:
        """Tell whether FFCx would load this entry at once."""
        return all(path.exists() for path in self) and self.library.stat().st_size > 0


def _provide_on_all_ranks(source: Source, ffcx_options: Options, comm: MPI.Comm) -> Options:
    """Make sure that every rank finds a complete entry, and return the JIT options that lead to it.

    Rank 0 compiles first. Another rank compiles only if it does not see the cache of rank 0.
    """
    with collective(comm):
        if comm.rank == 0:
            jit_options = _provide(source, ffcx_options, log=True)
    if comm.size > 1:
        with collective(comm):
            if comm.rank > 0:
                jit_options = _provide(source, ffcx_options, log=False)
            # `fem.form` may communicate after it has loaded the entry, so a failure to load must show here.
            jit.ffcx_jit(MPI.COMM_SELF, source, ffcx_options, jit_options)
    return jit_options


def _provide(source: Source, ffcx_options: Options, log: bool) -> Options:
    """Make sure that the cache has a complete entry, and return the JIT options that lead to it."""
    user_options = jit.get_options()
    name = _entry_name(source, ffcx_options, user_options)
    own_folder = user_options["cache_dir"] / _OWN_FOLDER / name
    own_options = user_options | {"cache_dir": own_folder}
    # What plain DOLFINx has finished is as good as an entry of our own.
    for jit_options in (own_options, user_options):
        if _Entry.named(name, jit_options["cache_dir"]).is_complete():
            return jit_options
    with logged_compilation() if log else nullcontext():
        _compile(source, ffcx_options, user_options, own_folder)
    return own_options


def _entry_name(source: Source, ffcx_options: Options, jit_options: Options) -> str:
    """Return the name of the module that FFCx would look for."""
    tag = _compute_option_signature(ffcx.get_options(ffcx_options))
    tag += _compilation_signature(jit_options["cffi_extra_compile_args"], jit_options["cffi_debug"])
    kind = "forms" if isinstance(source, ufl.Form) else "expressions"
    signature = ffcx.naming.compute_signature([source], tag)
    return f"libffcx_{kind}_{signature}"


def _compile(source: Source, ffcx_options: Options, jit_options: Options, destination: Path) -> None:
    """Compile in a new folder of the cache, and move the result into the folder `destination`."""
    cache = jit_options["cache_dir"].absolute()
    _import_compiler()
    with _build_folder(cache) as folder, _root_logger_kept():
        _remove_abandoned_folders(cache)
        try:
            _, module, _ = jit.ffcx_jit(
                MPI.COMM_SELF, source, ffcx_options, jit_options | {"cache_dir": Path(folder)}
            )
        except BaseException as error:
            # Some errors of UFL are no Exceptions, and the other ranks would not hear of them.
            if isinstance(error, Exception) or not type(error).__module__.startswith("ufl."):
                raise
            raise RbocpError(f"{type(error).__name__}: {error}") from error
        with _writing_to(destination):
            _publish(_Entry.named(module.__name__, Path(folder)), _Entry.named(module.__name__, destination))


def _import_compiler() -> None:
    """Import the compiler's modules in a thread, where Ctrl-C cannot reach them.

    A half-imported pycparser or setuptools stays broken, and a notebook could compile nothing any more.
    """
    # A failed import is not looked at. If the module is needed, FFCx will report the error.
    with ThreadPoolExecutor(1) as importer:
        for name in _COMPILER_MODULES:
            importer.submit(importlib.import_module, name)


def _publish(built: _Entry, cached: _Entry) -> None:
    """Rename the files into the cache, the marker last. Each appears whole or not at all."""
    with open(built.library, "rb") as library:
        os.fsync(library.fileno())
    # Writing to the folder also refreshes this host's view of it on a network file system.
    os.replace(built.code, cached.code)
    # Another process may have been quicker, and may be running the library that it put there.
    if not cached.is_complete():
        os.replace(built.library, cached.library)
        os.replace(built.marker, cached.marker)


def _build_folder(cache: Path) -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder inside the cache, since a rename cannot cross file systems."""
    with _writing_to(cache):
        return tempfile.TemporaryDirectory(prefix=_BUILD_FOLDER_PREFIX, dir=cache, ignore_cleanup_errors=True)


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    """Make this folder of the cache, and say what to do if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise RbocpError(
            f"cannot write to {folder}, the cache of compiled forms: {error.strerror}; "
            "choose another with XDG_CACHE_HOME, or with cache_dir in dolfinx_jit_options.json"
        ) from error


def _remove_abandoned_folders(cache: Path) -> None:
    """Delete the build folders that killed runs left long ago. They block nothing, but take space."""
    for folder in cache.glob(f"{_BUILD_FOLDER_PREFIX}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(folder)


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """Give the root logger its handlers back, which FFCx does only if the compiler succeeds."""
    root = logging.getLogger()
    handlers = root.handlers
    level = root.level
    try:
        yield
    finally:
        root.handlers = handlers
        root.setLevel(level)
