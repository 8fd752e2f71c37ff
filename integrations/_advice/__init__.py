"""Advice: warnings that an input may not mean what it is taken for, each with the fix.

Advice reads the plan, and decides nothing.
"""

from collections.abc import Iterator

from .._columns.plan import Plan
from .._columns.sources import Source
from .columns import advice_on_left_out, advice_on_unfit_columns
from .labels import advice_on_labels, advice_on_options, advice_on_shared_labels
from .rows import advice_on_counts, advice_on_lacking_rows, advice_on_stray_rows
from .sampling import advice_on_design, advice_on_repeated_id, advice_on_sample

__all__ = ["advice_on_input", "advice_on_left_out", "advice_on_shared_labels"]


def advice_on_input(plan: Plan, source: Source, *, is_refused: bool) -> Iterator[str]:
    """Yield all advice that comes before testing.

    A plan that `is_refused` gets only the advice on the input's shape, which may say why.
    """
    selection, seen = plan.selection, plan.profile
    if selection.purpose == "inspect":
        # The result itself describes the columns.
        yield from advice_on_stray_rows(seen, source) if source.paths else ()
        return
    if selection.survey and plan.sample:
        yield from advice_on_sample(selection.survey, plan.sample)
    if seen.columns:
        yield from advice_on_stray_rows(seen, source)
        yield from advice_on_counts(seen, source, selection)
        yield from advice_on_options(seen.columns)
    yield from advice_on_design(plan.weight_columns, source, selection)
    if plan.repeated_id:
        yield from advice_on_repeated_id(plan.repeated_id)
    yield from advice_on_lacking_rows(seen, selection)
    if is_refused:
        return
    # A comparison leaves no column out.
    if selection.purpose != "compare":
        yield from advice_on_left_out(plan)
    in_use = {name: column.profile for name, column in plan.in_use.items()}
    yield from advice_on_labels(in_use, source)
    yield from advice_on_unfit_columns(in_use, selection, plan.tests)
