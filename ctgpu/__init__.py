"""Find which categorical columns depend on each other, with p-values that can be trusted."""

import pkgutil
from typing import TYPE_CHECKING, Any

# Python started in the checkout finds this folder first, even if ctgpu is installed elsewhere.
__path__ = pkgutil.extend_path(__path__, __name__)

from ctgpu._support.interrupts import stop_quietly_if_command

stop_quietly_if_command()

from ctgpu._api.description import effect_sizes, partition, residuals
from ctgpu._api.frame_layer import frame_layer, register_accessors
from ctgpu._api.independence import independence_test
from ctgpu._api.null_distribution import null_distribution
from ctgpu._api.power import critical_values, power
from ctgpu._statistics.adjustment import adjust_pvalues
from ctgpu._statistics.names import power_divergence
from ctgpu._version import __version__

if TYPE_CHECKING:
    from ctgpu.integrations import (
        Survey,
        compare,
        explain,
        inspect_columns,
        plot_screen,
        report,
        scan,
        screen,
    )

__all__ = [
    "Survey",
    "__version__",
    "adjust_pvalues",
    "compare",
    "critical_values",
    "effect_sizes",
    "explain",
    "independence_test",
    "inspect_columns",
    "null_distribution",
    "partition",
    "plot_screen",
    "power",
    "power_divergence",
    "report",
    "residuals",
    "scan",
    "screen",
]


def __getattr__(name: str) -> Any:
    if name == "integrations":
        return frame_layer()
    if name in __all__:
        return getattr(frame_layer(), name)
    raise AttributeError(f"module 'ctgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_accessors()
