"""Import the dataframe layer on demand, since that takes longer than testing a table does."""

import threading
from importlib import import_module
from typing import Any

from wrapt import register_post_import_hook


def frame_layer() -> Any:
    return import_module("ctgpu.integrations")


class _Accessor:
    """Stands in for the class of `df.ctgpu`, so that registering it imports nothing."""

    def __call__(self, df: Any) -> Any:
        return frame_layer()._Accessor(df)

    def __getattr__(self, name: str) -> Any:
        return getattr(frame_layer()._Accessor, name)


def register_accessors() -> None:
    """Give the frames of pandas and polars `df.ctgpu`, now or when their library is imported."""
    register_post_import_hook(_on_pandas, "pandas")
    register_post_import_hook(_on_polars, "polars")


def _on_pandas(pandas: Any) -> None:
    pandas.api.extensions.register_dataframe_accessor("ctgpu")(_Accessor())
    _import_ahead()


def _on_polars(polars: Any) -> None:
    polars.api.register_dataframe_namespace("ctgpu")(_Accessor())
    polars.api.register_lazyframe_namespace("ctgpu")(_Accessor())
    _import_ahead()


def _import_ahead() -> None:
    """A program with frames will need the layer, and its first call should not wait for it.

    A hook holds its library's import lock. So beside other threads, this import could deadlock.
    """
    if threading.active_count() == 1:
        frame_layer()
