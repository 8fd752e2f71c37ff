import math
import os
from contextlib import ExitStack

import pandas as pd
import polars as pl
import pytest
from hypothesis import settings

from ctgpu._support.tuning import tuned

# These need the CUDA plugin, and `.ci/gpu` runs them.
collect_ignore = ["gpu"]

os.environ["MPLBACKEND"] = "agg"
# Printed tables must not depend on the terminal that the tests run in.
os.environ["COLUMNS"] = "80"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["pandas", "polars"])
def frame(request):
    """Make a frame from a dict of columns, in each library in turn."""
    return pd.DataFrame if request.param == "pandas" else pl.DataFrame


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Commands that the tests start share one cache of kernels, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def tune():
    """Change thresholds of `Tuning` until the test ends."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(tuned(**changes))


@pytest.fixture
def samplers_used(monkeypatch):
    """The set of samplers that tasks have run with so far."""
    from ctgpu._methods.resampling import running

    used, count = set(), running.count_exceedances

    def recording(batch, *arguments):
        used.add(batch.sampler)
        return count(batch, *arguments)

    monkeypatch.setattr(running, "count_exceedances", recording)
    return used


@pytest.fixture
def force_sampler(tune):
    """Price the samplers so that the named one wins wherever it can be used."""

    def force(sampler):
        tune(seconds_per_sampled_cell=0 if sampler == "cellwise" else 1e-2)

    return force


@pytest.fixture
def in_kernels(tune):
    """Compile a kernel for any draws, however few."""
    tune(compile_seconds=0)


@pytest.fixture(params=["NumPy", "kernels"])
def each_backend(request, tune):
    """Make all plain draws in NumPy, and then in kernels."""
    tune(compile_seconds=math.inf if request.param == "NumPy" else 0)


@pytest.fixture
def without_bounds(tune):
    """Draw for every table, however strong its link."""
    tune(bound_share=0)


@pytest.fixture
def only_splitting(tune):
    """Leave every far tail to splitting, whatever its margins."""

    tune(deepest_importance=0)


@pytest.fixture
def as_accelerator(tune):
    """Switch the CPU to the kernels and layouts of an accelerator with little memory."""
    return lambda: tune(simulated_accelerator_bytes=2**28, first_class_cells=2**9)


@pytest.fixture
def small_blocks(tune):
    """Cut even a small screen into blocks, of about ten columns a side."""

    return lambda: tune(block_side=40)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    from click.testing import CliRunner

    from ctgpu.integrations._cli.main import main

    monkeypatch.chdir(tmp_path)
    # JAX has read its settings by now, and this keeps the command from setting it for good.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def invoke(*words, stdin=None):
        return CliRunner().invoke(
            main, [str(word) for word in words], stdin, catch_exceptions=False
        )

    return invoke


@pytest.fixture
def terminal(cli, monkeypatch):
    """As `cli`, with its output going to a terminal of 100 columns."""
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: True, raising=False)
    monkeypatch.setenv("COLUMNS", "100")
    return cli
