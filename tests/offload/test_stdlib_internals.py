"""A private name that Python no longer has gives a warning, and the work goes on."""

import atexit
import subprocess
import sys
import types
from concurrent.futures import Executor

import pytest

from asyncpipe import ProcessExecutor
from asyncpipe._offload import stdlib_internals, submitter


def test_without_the_interpreters_flags_workers_still_start(monkeypatch):
    monkeypatch.delattr(subprocess, "_args_from_interpreter_flags")
    with pytest.warns(RuntimeWarning, match="_args_from_interp"), ProcessExecutor(1) as pool:
        assert pool.submit(abs, -1).result() == 1


def test_a_worker_runs_its_exit_handlers_or_says_that_it_cannot(tmp_path, capfd):
    with ProcessExecutor(1) as pool:
        pool.submit(lambda: bool(atexit.register((tmp_path / "ran").touch))).result()
    assert (tmp_path / "ran").exists()
    with ProcessExecutor(1) as pool:
        pool.submit(lambda: delattr(atexit, "_run_exitfuncs")).result()
    assert "needs atexit._run_exitfuncs" in capfd.readouterr().err


def test_a_process_pool_that_hides_its_initializer():
    class ProcessPoolExecutor(Executor):
        pass

    with pytest.warns(RuntimeWarning, match="_initializer"):
        submitter(ProcessPoolExecutor(), abs)


def test_imports_that_do_not_mark_a_module_as_unfinished(monkeypatch):
    monkeypatch.delattr(stdlib_internals.__spec__, "_initializing")
    with pytest.warns(RuntimeWarning, match="_initializing"), ProcessExecutor(1) as pool:
        assert pool.submit(abs, -1).result() == 1


@pytest.mark.parametrize("names", [{}, {"_find_and_load": __import__}], ids=["gone", "unused"])
def test_imports_that_cannot_be_wrapped(monkeypatch, names):
    monkeypatch.setitem(sys.modules, "_frozen_importlib", types.SimpleNamespace(**names))
    with pytest.warns(RuntimeWarning, match="_find_and_load"):
        stdlib_internals.wrap_imports(print)
