"""What a report on one table says."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctgpu._display.forest import Forest
from ctgpu._display.pair_effects import (
    fourfold_effects,
    leading_contrast,
    strata_effects,
    table_homogeneity,
    table_residuals,
)
from ctgpu._display.sections import Section
from ctgpu._statistics.effects import Residuals
from ctgpu._statistics.fourfold import Estimate
from ctgpu._support.text import percentage
from ctgpu._tables.labels import LabelledStrata, LabelledTable

_ROWS_SHOWN, _COLUMNS_SHOWN, _CELLS_SHOWN = 15, 10, 5
_ALPHA = 0.05


def pair_report(table: LabelledTable, outcomes: Mapping[str, Any], design: str) -> list[Section]:
    first, table = next(iter(outcomes.values())), table.for_display()
    shares = [_percentages(table)] if first.dof else []
    sections = [_counts(table, first.n), *_unweighted(table), *shares, _tests(outcomes, design)]
    is_tested = any(not math.isnan(one.pvalue) for one in outcomes.values())
    if table.by_design and is_tested and not math.isnan(table.by_design.f_test[-1]):
        sections.append(_rao_scott(table.by_design.f_test, is_pooled=bool(table.strata)))
    if table.strata:
        sections += [*_risks(table), _strata(table, table.strata, first)]
        sections += [_homogeneity(table)] if first.dof else []
    elif first.dof:
        effect = (
            f"Cramér's V {first.cramers_v:.3f}, corrected for bias {first.cramers_v_corrected:.3f}"
        )
        sections += [Section(effect, []), *_risks(table)]
    return [*sections, _departures(table, table_residuals(table))] if first.dof else sections


def pvalue_text(outcome: Any) -> str:
    return ("≤" if outcome.at_floor else "") + number_text(outcome.pvalue, ".3g")


def number_text(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form)


def _count(table: LabelledTable, row: int, column: int) -> str:
    return format(table.counts[row, column], ",.1f" if table.is_weighted else ",")


def _counts(table: LabelledTable, n: int) -> Section:
    rows, columns = table.largest_levels(_ROWS_SHOWN, _COLUMNS_SHOWN)
    caption = f"{table.row_name} × {table.column_name}, n = {n:,}"
    if (len(rows), len(columns)) != table.counts.shape:
        caption += " (the largest of {} × {} levels)".format(*table.counts.shape)
    if table.is_weighted:
        caption += "; weighted"
    if table.strata:
        caption += f", given {table.strata.name}; all strata together"
    lines = [["", *(table.column_labels[j] for j in columns)]]
    lines += [[table.row_labels[i], *(_count(table, i, j) for j in columns)] for i in rows]
    return Section(caption, lines)


def _unweighted(table: LabelledTable) -> list[Section]:
    if table.by_design is None:
        return []
    counts = _counts(replace(table, counts=table.by_design.rows), 0)
    return [replace(counts, caption="Unweighted counts")]


def _percentages(table: LabelledTable) -> Section:
    rows, columns = table.largest_levels(_ROWS_SHOWN, _COLUMNS_SHOWN)
    labels, counts = [*table.row_labels, "(all)"], np.vstack([table.counts, table.counts.sum(0)])

    def share(row: int, column: int) -> str:
        value = counts[row, column] / counts[row].sum()
        if table.by_design is None:
            return percentage(value)
        low, high = 100 * table.by_design.share_bounds[:, row, column]
        return f"{value:.1%}" + ("" if math.isnan(low) else f" ({low:.1f} to {high:.1f})")

    lines = [["", *(table.column_labels[j] for j in columns)]]
    lines += [[labels[i], *(share(i, j) for j in columns)] for i in (*rows, -1) if counts[i].any()]
    weighted = ", weighted, with 95% intervals" * table.is_weighted
    return Section(f"Percentages of each row{weighted}", lines)


def _rao_scott(figures: tuple[float, ...], is_pooled: bool) -> Section:
    statistic, dof, design_dof, pvalue = (number_text(value, ".4g") for value in figures)
    name = "Rao and Scott's F" + " of the pooled strata" * is_pooled
    return Section(
        f"{name} = {statistic} on {dof} and {design_dof} degrees of freedom, p = {pvalue}", []
    )


def _with_interval(effect: Estimate, form: str = ".3g") -> list[str]:
    estimate, low, high = (number_text(value, form).replace("inf", "∞") for value in effect)
    return [estimate, "–" if math.isnan(effect.low) else f"{low} to {high}"]


def _risks(table: LabelledTable) -> list[Section]:
    effects = fourfold_effects(table, table.leading_cell)._asdict().items()
    lines = [
        [name.replace("_", " "), *_with_interval(effect)] for name, effect in effects if effect
    ]
    if not lines:
        return []
    caption = f"Chance of {leading_contrast(table)}" + ", within strata" * bool(table.strata)
    section = Section(caption, [["", "estimate", "95% interval"], *lines])
    # With strata, the result has only the odds ratio, which stays if both sides are turned.
    if table.leading_cell == (0, 0) or (table.strata and table.leading_cell == (1, 1)):
        return [section]
    odds, risk, _ = (_with_interval(one)[0] for one in fourfold_effects(table, (0, 0)) if one)
    others = f"odds ratio is {odds}" + f" and the risk ratio {risk}" * (not table.strata)
    return [section, Section(f"For the first row and the first column, the {others}", [])]


def _homogeneity(table: LabelledTable) -> Section:
    question = "Is the link the same in all strata?"
    if (test := table_homogeneity(table)) is None:
        why = "a survey has no such test" if table.is_weighted else "they are too thin to tell"
        return Section(f"{question} Not tested, as {why}", [])
    name = "Breslow and Day's χ²" if table.counts.shape == (2, 2) else "G"
    verdict = "It seems to differ" if test.pvalue <= _ALPHA else "No difference is evident"
    figures = f"{name} = {test.statistic:.3g}, dof = {test.dof}, approximate p = {test.pvalue:.2g}"
    return Section(f"{question} {verdict}: {figures}", [])


def _tests(outcomes: Mapping[str, Any], design: str) -> Section:
    lines = [["test", "method", "statistic", "p"]]
    for name, outcome in outcomes.items():
        method = outcome.method
        if method == "resample":
            method = f"{outcome.n_resamples:,} draws" if outcome.n_resamples else "upper bound"
        lines.append(
            [name, method or "none", number_text(outcome.statistic, ".4g"), pvalue_text(outcome)]
        )
    notes = dict.fromkeys(outcome.note for outcome in outcomes.values() if outcome.note)
    return Section("; ".join([f"Tests ({design})", *notes]), lines, text_columns=2)


def _strata(table: LabelledTable, strata: LabelledStrata, overall: Any) -> Section:
    effects = strata_effects(table, strata.cells, len(strata.labels))
    shown = effects.largest(_ROWS_SHOWN)
    lines = [[strata.name, "n", "corrected V"]]
    for label, n, strength in (
        *((strata.labels[one], effects.n[one], effects.cramers_v_corrected[one]) for one in shown),
        ("(within strata)", overall.n, overall.cramers_v_corrected),
        ("(ignoring strata)", effects.n[-1], effects.cramers_v_corrected[-1]),
    ):
        lines.append([label, f"{n:,.0f}", number_text(strength, ".3f")])
    occupied = np.count_nonzero(effects.n[:-1])
    caption = "Strata" + f" (the {len(shown)} largest of {occupied:,})" * bool(
        len(shown) < occupied
    )
    common = fourfold_effects(table, table.leading_cell).odds_ratio
    if common is None or effects.odds_ratios is None:
        return Section(caption, lines)
    ratios = np.array([*effects.odds_ratios[shown], common, effects.odds_ratios[-1]])
    figures = [["odds ratio", "95% interval"], *(_with_interval(Estimate(*one)) for one in ratios)]
    lines = [[*line, *more] for line, more in zip(lines, figures, strict=True)]
    return Section(caption, lines, forest=Forest(ratios))


def _departures(table: LabelledTable, residuals: Residuals) -> Section:
    # Rounding keeps the four equal residuals of a 2×2 table in reading order.
    size = np.nan_to_num(np.abs(residuals.adjusted), nan=-1).round(9)
    lines = [[table.row_name, table.column_name, "observed", "expected", "residual"]]
    for place in np.argsort(-size, axis=None, kind="stable")[:_CELLS_SHOWN]:
        i, j = divmod(int(place), size.shape[1])
        if size[i, j] >= 0:
            figures = (
                _count(table, i, j),
                f"{residuals.expected[i, j]:,.1f}",
                f"{residuals.adjusted[i, j]:+.1f}",
            )
            lines.append([table.row_labels[i], table.column_labels[j], *figures])
    kind = "adjusted residuals" + ", which ignore the design" * table.is_weighted
    kind += ", within strata" * bool(table.strata)
    return Section(f"Cells furthest from independence ({kind})", lines, text_columns=2)
