"""Make an input's plan, give advice on it, and refuse it if it cannot be carried out."""

import math
from collections.abc import Collection
from typing import Any

from ctgpu._engine.workers import Execution
from ctgpu._support.messages import Argument, Message, advise
from ctgpu._support.numerics import MAX_CELLS, MAX_N
from ctgpu._support.text import some_names

from .._advice import advice_on_input
from .._columns.plan import Plan, make_plan
from .._columns.reader import Reader
from .._columns.selection import Selection
from .._columns.sources import Source
from .._columns.usage import listed_by_reason

_MOST_GROUPS = 50


def checked_plan(
    source: Source,
    selection: Selection,
    tests: tuple[str, ...],
    execution: Execution,
    fine_bins: Collection[int] = (),
) -> tuple[Plan, Reader]:
    plan, reader = make_plan(source, selection, tests, execution, fine_bins)
    problem = _problem_with(plan)
    advise(advice_on_input(plan, source, is_refused=problem is not None))
    if problem is not None:
        raise ValueError(problem)
    return plan, reader


def _problem_with(plan: Plan) -> str | None:
    match plan.selection.purpose:
        case "inspect":
            return None
        case "compare":
            return _with_groups(plan) or _with_named_columns(plan) or _with_compared_columns(plan)
        case _:
            return _with_named_columns(plan) or _with_pairs(plan)


def _with_named_columns(plan: Plan) -> str | None:
    for name in plan.selection.named:
        if name in plan.left_out:
            return f"column {name!r} cannot be tested: it has " + plan.left_out[name].message
    return None


def _with_pairs(plan: Plan) -> str | None:
    if not plan.tested:
        return _too_few_columns(plan)
    first = plan.columns[plan.tested[0]].profile
    if (total := first.n_present + first.n_missing) > MAX_N:
        return f"the weights add up to {total:,}, and the limit is {MAX_N:,}"
    if not len(plan.pairing):
        return _too_few_columns(plan)
    x, y = (plan.tested[place] for place in plan.pairing.largest())
    rows, columns = (
        plan.columns[one].profile.level_count(plan.selection.missing) for one in (x, y)
    )
    if rows * columns > MAX_CELLS:
        return (
            f"{x!r} and {y!r} make a table of {rows:,} × {columns:,} cells, and the limit is "
            f"{MAX_CELLS:,}; merge rare levels, or leave one column out"
        )
    return None


def _too_few_columns(plan: Plan) -> str:
    targets = plan.selection.targets
    wanted = "a usable column besides the target" if targets else "two usable columns"
    questions = {plan.questions.get(name, name) for name in plan.tested if name not in targets}
    reasons = listed_by_reason(plan.left_out)
    advice = "Left out: " + reasons if reasons else "Give it more columns"
    return Message(f"a screen needs at least {wanted}, and found {len(questions)}. ", advice)


def _with_groups(plan: Plan) -> str | None:
    selection = plan.selection
    has_rows = any(column.profile.rows for column in plan.columns.values())
    if plan.profile.lacking_rows and not has_rows and selection.given:
        required = some_names(selection.required)
        return f"no row has a value in each of {required}; leave out the empty column"
    if not selection.targets:
        return None if has_rows or not plan.columns else "the input has no rows; give it some"
    profiles = [plan.columns[name].profile for name in selection.targets]
    counts = [one.level_count(selection.missing) if one.complete else math.inf for one in profiles]
    # Several columns have at least this many combinations.
    return problem_with_group_count(selection.targets, max(counts) if min(counts) else 0)


def problem_with_group_count(by: list[Any], count: float) -> str | None:
    groups = "very many" if math.isinf(count) else f"{count:,}"
    subject = f"{some_names(by)} {'has' if len(by) == 1 else 'have'} {groups}"
    if count < 2:
        return f"{subject} group(s), so there is nothing to compare; name a column with two or more"
    if count > _MOST_GROUPS:
        return Message(
            f"{subject} groups, and a table holds at most {_MOST_GROUPS}; "
            "merge them, bin them with ",
            Argument("bins"),
            ", or screen with ",
            Argument("target"),
        )
    return None


def _with_compared_columns(plan: Plan) -> str | None:
    if len(plan.columns) <= len(plan.selection.given) + len(plan.selection.targets):
        return "there is no column to compare besides the groups; give it more columns"
    return None
