"""The caption of a comparison's table, and the notes beneath it."""

import math
from collections.abc import Iterator

from ctgpu._support.text import some_names

from .figures import Figures
from .layout import Layout

_TEST_NAMES = {
    "fisher": "Fisher's exact test",
    "cmh": "the Cochran–Mantel–Haenszel test",
    "chi2": "Pearson's χ² test",
    "usp": "the USP test",
    "cumulative": "the cumulative χ² test",
}
_ADJUSTMENTS = {
    "bh": "Benjamini–Hochberg",
    "by": "Benjamini–Yekutieli",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
}
_EFFECTS = {
    "difference": "differences (in percentage points)",
    "risk_ratio": "risk ratios",
    "odds_ratio": "odds ratios",
}
_MEDIAN, _MEAN = "median (interquartile range)", "mean (SD)"


def verdict(figures: Figures) -> str:
    alpha, columns = figures.record["alpha"], figures.columns
    among = f"{sum(figures.sizes):,} {'subjects' if figures.subjects else 'observations'}"
    if len(figures.groups) == 1:
        return f"Summary of {among}"
    differing = sum(one.levels.pvalue_adjusted <= alpha for one in columns)
    groups = "the groups" if figures.by is None else f"the groups of {figures.by}"
    tested = sum(not math.isnan(one.levels.pvalue) for one in columns)
    text = f"{differing:,} of {tested:,} columns differ between {groups}"
    if figures.subjects:
        text += f", among {among}"
    if figures.given:
        text += f", given {' and '.join(figures.given)}"
    if tested < len(columns):
        text += f", and {len(columns) - tested:,} could not be tested"
    if gappy := [one.title for one in columns if one.gaps and one.gaps.pvalue_adjusted <= alpha]:
        text += f". The share of missing values differs in {some_names(gappy)}"
    return text


def notes(figures: Figures, layout: Layout, marks: set[str]) -> Iterator[str]:
    """Explain just what the table shows. `marks` are the signs that occur in it."""
    yield " ".join(_on_values(figures, layout))
    if figures.subjects:
        yield (
            f"Each of the {sum(figures.sizes):,} subjects is a value of {figures.subjects} that "
            "occurs in the data. A subject with no item counts only if it has a row with a blank "
            "item."
        )
    if comparisons := " ".join(_on_comparisons(figures, layout)):
        yield comparisons
    if {"p", "adjusted", "level_p"}.intersection(layout.show):
        yield " ".join(_on_pvalues(figures, layout))
    if "*" in marks:
        adjustment = _ADJUSTMENTS.get(figures.record["adjust"])
        adjusted = f" after adjusting for all variables ({adjustment})" if adjustment else ""
        yield f"* Significant at {figures.record['alpha']:g}{adjusted}."
    if "†" in marks:
        yield "† Occurs in one group only."


def _listed(words: list[str], joint: str) -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _on_values(figures: Figures, layout: Layout) -> Iterator[str]:
    share = "row %" if layout.percent == "row" else "%"
    forms = [f"n ({share}{'; 95% CI' * ('interval' in layout.show)})"]
    scales = {one.measurement.summary.scale for one in figures.columns if one.measurement}
    if "number" in scales:
        forms += {"median": [_MEDIAN], "mean": [_MEAN], "both": [_MEAN, _MEDIAN]}[layout.summary]
    if scales - {"number"} and _MEDIAN not in forms:
        forms.append(f"{_MEDIAN} for dates and times")
    yield f"Values are {_listed(forms, 'or')}."
    is_coded = (one.levels.labels == ["0", "1"] and not one.measurement for one in figures.columns)
    if not layout.all_levels and any(is_coded):
        yield "For a variable coded 0 and 1, n counts the 1s."
    if layout.percent == "column" and any(one.gaps for one in figures.columns):
        yield "Percentages are of those with a value, and for (missing) of all."
    if figures.record["missing"] == "level":
        yield "Missing values count as a level, also in the tests."
    if listed := [
        one.title for one in figures.columns if one.title in figures.off_scale and one.measurement
    ]:
        yield f"The codes listed under {_listed(listed, 'and')} are no part of the summary."
    if figures.is_survey:
        yield "Counts are unweighted. All other figures allow for the survey's design."


def _on_comparisons(figures: Figures, layout: Layout) -> Iterator[str]:
    reference, is_pair = figures.headings[figures.reference], len(figures.groups) == 2
    if effects := [_EFFECTS[name] for name in layout.show if name in _EFFECTS]:
        other = figures.headings[1 - figures.reference] if is_pair else "each group"
        yield f"{_listed(effects, 'and').capitalize()} are for {other} against {reference}."
        if layout.percent == "row":
            yield "They compare each level's share of the two groups."
    if "smd" in layout.show:
        largest = f"largest standardised difference from {reference}"
        yield f"SMD is the {'standardised difference' if is_pair else largest}."
    if figures.given and set(layout.show) - {"interval"}:
        strata = _listed(figures.given, "and")
        yield f"All comparisons are made within {strata}, and pooled (Mantel–Haenszel)."


def _on_pvalues(figures: Figures, layout: Layout) -> Iterator[str]:
    if {"p", "adjusted"}.intersection(layout.show):
        yield f"P-values are {_rule(figures)}."
        if figures.off_scale:
            levels = (f"{', '.join(own)} in {title}" for title, own in figures.off_scale.items())
            yield f"Tests that use order leave out {'; '.join(levels)}."
    adjustment = _ADJUSTMENTS.get(figures.record["adjust"])
    if "adjusted" in layout.show and adjustment:
        yield f"Adjusted p-values allow for all variables ({adjustment})."
    if "level_p" in layout.show:
        test = "chi2" if figures.is_survey else "cmh" if figures.given else "fisher"
        yield f"A level's p is by {_TEST_NAMES[test]}, adjusted within its variable (Holm)."
    if figures.is_survey:
        yield "All are approximate."
    elif any(one.levels.tests != ("fisher",) for one in figures.columns):
        yield "Those that are not exact are by permutation."


def _test_name(test: str, figures: Figures) -> str:
    if test != "rank":
        return _TEST_NAMES[test]
    name = "Wilcoxon's rank-sum test" if len(figures.groups) == 2 else "the Kruskal–Wallis test"
    return name + " within the strata" * bool(figures.given)


def _rule(figures: Figures) -> str:
    """Say which tests each column got."""
    titles: dict[tuple[str, ...], list[str]] = {}
    for column in figures.columns:
        if not math.isnan(column.levels.pvalue):
            titles.setdefault(column.levels.tests, []).append(column.title)
    gaps = (column.gaps for column in figures.columns)
    for tests in dict.fromkeys(one.tests for one in gaps if one and not math.isnan(one.pvalue)):
        titles.setdefault(tests, []).append("the missing values")
    # The most common tests go without their list.
    clauses = []
    for place, tests in enumerate(sorted(titles, key=lambda tests: len(titles[tests])), 1):
        names = " and ".join(_test_name(test, figures) for test in tests)
        how = f"by {names}" if len(tests) == 1 else f"twice the smaller of those of {names}"
        if place < len(titles):
            quoted = [f"“{title}”" if "," in title else title for title in titles[tests]]
            how += f" for {_listed(quoted, 'and')}"
        elif place > 1:
            how = f"otherwise {how}"
        clauses.append(how)
    return "; ".join(clauses) or "not available"
