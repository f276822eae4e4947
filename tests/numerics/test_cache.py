"""A cache that is damaged, gone or out of reach costs a recompile and nothing else."""

import os
import shutil
import stat
import sys

import numpy as np
import pytest

from zibayes.numerics.graphs.codegen import compile_kernel
from zibayes.numerics.kernels.cache import cached_njit
from zibayes.numerics.kernels.kernel import Kernel
from zibayes.numerics.special import ops


def double(x):
    return 2 * x


def compilations():
    """Of a function that this process has not seen, as in a new one."""
    function = cached_njit()(double)
    assert function(1.5) == 3
    return function.stats.cache_misses.total()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ZIBAYES_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:900] + b"\xff" * 9 + b[909:]]
)
def test_a_damaged_entry_is_made_again(folder, damage):
    assert [compilations(), compilations()] == [1, 0]
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_a_folder_that_vanishes_or_cannot_be_made(folder):
    compilations()
    shutil.rmtree(folder)
    assert [compilations(), compilations()] == [1, 0]
    shutil.rmtree(folder)
    folder.write_text("a file, in which not even root can make a folder")
    assert [compilations(), compilations()] == [1, 1]


def test_a_printed_kernel_survives_its_files(folder):
    def value():
        before = set(sys.modules)
        kernel = compile_kernel("a test of the cache", lambda eta, data: ops.softplus(eta[0]) * data[0], 1, 1)
        found = kernel.value(np.zeros((1, 1)), np.ones((1, 1)))[0]
        (module,) = [name for name in set(sys.modules) - before if name.startswith("zibayes_kernel")]
        del sys.modules[module]
        Kernel.address.cache_clear()
        return found

    assert value() == pytest.approx(np.log(2))
    for entry in entries(folder):
        entry.write_bytes(entry.read_bytes()[:-20])
    assert value() == value() == pytest.approx(np.log(2))


def test_others_may_read_it_if_the_umask_says_so(folder):
    before = os.umask(0o022)
    try:
        compilations()
    finally:
        os.umask(before)
    assert [stat.S_IMODE(entry.stat().st_mode) for entry in entries(folder)] == [0o644]
