"use strict";
// The table of pairs, and one pair's details. Users' text goes in as text nodes, never as markup.

const { columns, pairs, colours, alpha, isControlled, hasTarget, tests } = JSON.parse(document.getElementById("data").textContent);
const ROWS_AT_ONCE = 25;
const ROWS_IN_PRINT = 500;
const MOST_COLOURS = colours.unordered.length - 1;

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const nameOf = (column) => columns[column].name;
const pairName = (pair) => pair.ends.map(nameOf).join(" × ");
const countText = (count) => count.toLocaleString("en", { maximumFractionDigits: count < 100 ? 1 : 0 });
const transposed = (table) => table[0].map((_, j) => table.map((row) => row[j]));

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function percentage(share) {
  if (share > 0 && share < 0.005) return "<1%";
  return share < 1 && share >= 0.995 ? ">99%" : `${Math.round(100 * share)}%`;
}

function pvalueText(pvalue, isAtFloor) {
  if (pvalue === null) return "none";
  return (isAtFloor ? "≤" : "") + (pvalue < 1e-4 ? pvalue.toExponential(1).replace(".0e", "e") : +pvalue.toPrecision(2));
}

function adjustedText(pair, test) {
  return pvalueText(pair.p[test], pair.floor[test]);
}

pairs.forEach((pair, rank) => {
  pair.rank = rank;
  pair.bestTest = (pair.p[1] ?? 2) < (pair.p[0] ?? 2) ? 1 : 0;
});

// The table

const SORT_KEYS = {
  rank: (pair) => pair.rank,
  name: (pair) => pairName(pair).toLowerCase(),
  link: (pair) => pair.link,
  strength: (pair) => pair.strength,
  left: (pair) => pair.left ?? -1,
  n: (pair) => pair.n,
  p: (pair) => pair.p[pair.bestTest],
};
const LARGEST_FIRST = ["strength", "left", "n"];
const listing = { key: "rank", direction: 1, limit: ROWS_AT_ONCE, filter: null };

function matchingPairs() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const kind = byId("kind").value;
  const isWanted = (pair) =>
    listing.filter ? listing.filter(pair) : words.every((word) => SORT_KEYS.name(pair).includes(word));
  return pairs
    .filter((pair) => (!kind || pair.link === kind) && isWanted(pair))
    .map((pair) => ({ pair, key: SORT_KEYS[listing.key](pair) }))
    .sort((a, b) => listing.direction * ((a.key > b.key) - (a.key < b.key)))
    .map(({ pair }) => pair);
}

function tableRow(pair) {
  const [x, y] = pair.ends.map(nameOf);
  const names = [element("span", {}, x), element("span", {}, `× ${y}`)];
  const by = pair.link === "explained" ? `by ${pair.controls.map(nameOf).join(" and ")}` : pair.firm ? "" : "not firm";
  const cells = {
    rank: [countText(pair.rank + 1)],
    name: [element("button", { type: "button" }, ...names)],
    link: [pair.link, element("small", {}, by)],
    strength: [pair.strength.toFixed(3)],
    left: [pair.left?.toFixed(3) ?? "–"],
    n: [countText(pair.n)],
    p: [adjustedText(pair, pair.bestTest)],
  };
  const row = element("tr", {});
  row.append(...Object.entries(cells).map(([className, own]) => element("td", { className }, ...own)));
  row.dataset.pair = pair.rank;
  return row;
}

function showTable(limit = listing.limit) {
  const matching = matchingPairs();
  const shown = matching.slice(0, limit);
  byId("rows").replaceChildren(...shown.map(tableRow));
  byId("shown").textContent = matching.length
    ? `Showing ${countText(shown.length)} of ${countText(matching.length)}.`
    : "No pair matches.";
  byId("more").hidden = shown.length === matching.length;
  for (const button of document.querySelectorAll("[data-sort]")) {
    const order = listing.direction > 0 ? "ascending" : "descending";
    button.parentElement.setAttribute("aria-sort", button.dataset.sort === listing.key ? order : "none");
  }
}

function sortBy(key) {
  const first = LARGEST_FIRST.includes(key) ? -1 : 1;
  listing.direction = key === listing.key ? -listing.direction : first;
  listing.key = key;
  showTable();
}

function listPairs(name, filter) {
  listing.filter = filter;
  byId("search").value = name;
  byId("kind").value = "";
  showTable();
  byId("pairs").scrollIntoView();
  byId("search").focus({ preventScroll: true });
}

function listPairsOfTheme(theme) {
  // A target is in no theme, so its theme's pairs are those with the target.
  const isWithin = (pair) => pair.themes[1] === theme && (hasTarget || pair.themes[0] === theme);
  listPairs(`Theme ${theme}`, isWithin);
}

// One pair

let chosen = null;

// A pair's table as [group, outcome], where the outcome is one of its two ends.
function oriented(pair, outcome) {
  const side = (end) => ({
    ...columns[pair.ends[end]],
    labels: pair.levels[end].map((level) => columns[pair.ends[end]].labels[level] ?? "(rarer levels)"),
  });
  return {
    groups: side(1 - outcome),
    outcomes: side(outcome),
    counts: outcome ? pair.counts : transposed(pair.counts),
    marks: pair.marks.map(([i, j, residual]) => (outcome ? [i, j, residual] : [j, i, residual])),
  };
}

// The outcomes behind each colour. If they are too many, neighbours or else the rarest share one.
function segmentsOf({ outcomes: { labels, ordered }, counts }) {
  const places = [...labels.keys()];
  if (places.length <= MOST_COLOURS) return places.map((j) => ({ label: labels[j], places: [j] }));
  if (ordered) {
    const step = Math.ceil(places.length / MOST_COLOURS);
    return places.filter((j) => j % step === 0).map((first) => {
      const own = places.slice(first, first + step);
      return { label: [...new Set([labels[first], labels[own.at(-1)]])].join(" … "), places: own };
    });
  }
  const totals = transposed(counts).map(sum);
  const bySize = [...places].sort((a, b) => totals[b] - totals[a]);
  const rare = bySize.slice(MOST_COLOURS - 1);
  const common = places.filter((j) => !rare.includes(j)).map((j) => ({ label: labels[j], places: [j] }));
  return [...common, { label: `(${rare.length} others)`, places: rare }];
}

function showBars(table) {
  const segments = segmentsOf(table);
  const paints = colours[table.outcomes.ordered ? "ordered" : "unordered"][segments.length];
  const painted = (made, place) => {
    [made.style.background, made.style.color] = paints[place];
    return made;
  };
  const bar = (label, counts) => {
    const parts = segments.map((segment, place) => {
      const share = sum(segment.places.map((j) => counts[j])) / sum(counts);
      const title = `${segment.label}: ${percentage(share)}`;
      const part = painted(element("span", { title }, element("b", {}, percentage(share))), place);
      part.style.width = `${100 * share}%`;
      return part;
    });
    const ariaLabel = parts.map((part) => part.title).join(", ");
    return [
      element("span", {}, label),
      element("span", { className: "stack", role: "img", ariaLabel }, ...parts),
      element("span", { className: "number hint" }, countText(sum(counts))),
    ];
  };
  byId("bars-name").textContent = `“${table.outcomes.name}” by “${table.groups.name}”`;
  byId("legend").replaceChildren(
    ...segments.map(({ label }, place) => element("span", {}, painted(element("i", {}), place), label)),
  );
  byId("bars").replaceChildren(
    ...table.counts.flatMap((counts, i) => bar(table.groups.labels[i], counts)),
    ...bar(element("b", {}, "All"), transposed(table.counts).map(sum)),
  );
}

function showCounts({ groups, outcomes, counts, marks }) {
  const cells = counts.map((row) => row.map((count) => element("td", {}, countText(count))));
  for (const [i, j, residual] of marks) {
    cells[i][j].className = residual > 0 ? "more" : "fewer";
    cells[i][j].title = `adjusted residual ${residual}`;
    cells[i][j].prepend(residual > 0 ? "▲ " : "▼ ");
  }
  const headings = outcomes.labels.map((label) => element("th", { scope: "col" }, label));
  byId("counts").replaceChildren(
    element("tr", {}, element("td", {}), ...headings),
    ...cells.map((row, i) => element("tr", {}, element("th", { scope: "row" }, groups.labels[i]), ...row)),
  );
}

function testsText(pair) {
  const named = pair.tests.map((test, place) => [tests[test], pair.tests.length > 1 ? place : pair.bestTest]);
  const verdicts = named.map(([test, place]) => {
    const pvalue = pair.p[place];
    const verdict = pvalue !== null && pvalue <= alpha ? "significant" : "not significant";
    return `${test}: adjusted p ${adjustedText(pair, place)}, ${verdict}.`;
  });
  return `${verdicts.join(" ")} Strength ${pair.strength.toFixed(3)}, n = ${countText(pair.n)}.`;
}

function explanationText(pair) {
  const controls = pair.controls.map((column) => `“${nameOf(column)}”`).join(" and ");
  if (pair.link === "copy") return "The link holds by construction: one column determines the other, or both are options of one question.";
  if (pair.link === "explained" && pair.pControlled === null) return `It only repeats a link of ${controls}, through a copy.`;
  if (!isControlled) return "No other columns were controlled for.";
  if (!controls) return "It was not tested within other columns, as none of those with links in this report could account for it.";
  const [before, after] = [pair.strength, pair.left].map((strength) => strength.toFixed(3));
  const change = before === after ? `stays at ${before}` : `falls from ${before} to ${after}`;
  const pvalue = `p ${pair.controlledFloor ? "≤" : "="} ${pvalueText(pair.pControlled)}`;
  const within = `Within the levels of ${controls}, the strength ${change}${pair.pControlled === null ? "" : ` (${pvalue})`}.`;
  if (pair.link === "explained") return `${percentage(pair.share)} of it is accounted for by ${controls}. ${within}`;
  if (!pair.firm) return `This link is not firm: the data can neither confirm nor explain it. ${within}`;
  const lasts = pair.pControlled > alpha ? "Another test, which pools those levels, shows that the link is still there." : "The link is still there.";
  return `None of the other columns with links in this report explains it. ${within} ${lasts}`;
}

function showExplanation(pair) {
  const joinsControl = ({ ends }) =>
    ends.some((end) => pair.controls.includes(end)) && ends.some((end) => pair.ends.includes(end));
  const buttons = pairs.filter(joinsControl).map((other) => {
    const button = element("button", { type: "button", className: "plain" }, pairName(other));
    button.dataset.pair = other.rank;
    return button;
  });
  byId("explains").replaceChildren(element("p", {}, explanationText(pair)), ...buttons);
}

function showPair(pair, outcome = pair.outcome) {
  const isAnother = pair !== chosen?.pair || !byId("detail").open;
  if (pair.stratum && isAnother) {
    Object.assign(byId("stratum").options[0], { text: pair.stratum.where, selected: true });
  }
  const table = oriented(byId("stratum")?.value === "one" ? { ...pair, ...pair.stratum } : pair, outcome);
  chosen = { pair, outcome };
  byId("detail-name").textContent = pairName(pair);
  byId("detail-summary").textContent = `${pair.summary}.`;
  byId("tests").textContent = testsText(pair);
  showBars(table);
  showCounts(table);
  if (!isAnother) return;
  showExplanation(pair);
  if (!byId("detail").open) byId("detail").showModal();
  byId("close").focus();
  byId("detail").scrollTop = 0;
}

// Events

document.addEventListener("click", ({ target }) => {
  const { pair, column, theme, sort } = target.closest("[data-pair], [data-column], [data-theme], [data-sort]")?.dataset ?? {};
  if (pair) showPair(pairs[pair]);
  if (column) listPairs(nameOf(column), ({ ends }) => ends.includes(Number(column)));
  if (theme) listPairsOfTheme(Number(theme));
  if (sort) sortBy(sort);
  // The dialog itself is hit only through its backdrop.
  if (target === byId("detail") || target === byId("close")) byId("detail").close();
});
document.addEventListener("keydown", (event) => {
  if (event.target.matches("g[data-pair]") && ["Enter", " "].includes(event.key)) {
    event.preventDefault();
    showPair(pairs[event.target.dataset.pair]);
  }
});
for (const cell of document.querySelectorAll(".heatmap [data-pair]")) {
  const title = document.createElementNS(cell.namespaceURI, "title");
  title.textContent = pairName(pairs[cell.dataset.pair]);
  cell.prepend(title);
}
byId("search").addEventListener("input", () => {
  listing.filter = null;
  showTable();
});
byId("kind").addEventListener("change", () => showTable());
byId("more").addEventListener("click", () => showTable((listing.limit *= 4)));
byId("swap").addEventListener("click", () => showPair(chosen.pair, 1 - chosen.outcome));
byId("stratum")?.addEventListener("change", () => showPair(chosen.pair, chosen.outcome));
addEventListener("beforeprint", () => showTable(Math.max(listing.limit, ROWS_IN_PRINT)));
addEventListener("afterprint", () => showTable());
showTable();
