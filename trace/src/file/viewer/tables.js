// The totals for the whole trace: spawn sites, waits and scheduling latency.
"use strict";

const FIRST_ROWS = 6;
const MORE_ROWS = 100;

/**
 * Fills a sortable table. A column is `{title, cell(row)}`, or `{title, key, format}` for a
 * number to sort by. `choose(row, line)` is called when a row is clicked. Rows that are `isIdle` come last.
 */
function fillTable(table, options) {
  const { columns, rows, sortBy, choose, empty, limit = FIRST_ROWS } = options;
  const refill = (changes) => fillTable(table, { ...options, ...changes });
  const heading = ({ title, key, className = key ? "number" : "" }) =>
    element("th", { className, ariaSort: key === sortBy ? "descending" : null }, key ? link(() => refill({ sortBy: key }), title) : title);
  const cell = (row, { key, format, cell: content }) =>
    key ? element("td", { className: "number" }, format(row[key])) : element("td", {}, ...content(row));
  const line = (row) => {
    const onkeydown = (event) => event.key === "Enter" && choose(row, made);
    const made = element("tr", { tabIndex: 0, onclick: () => choose(row, made), onkeydown }, ...columns.map((column) => cell(row, column)));
    return made;
  };
  const rest = rows.length - limit;
  const footer = rows.length === 0 ? muted(empty) : rest > 0 && link(() => refill({ limit: limit + MORE_ROWS }), `${formatCount(rest)} more…`);
  table.replaceChildren(
    element("thead", {}, element("tr", {}, ...columns.map(heading))),
    element("tbody", {}, ...rows.toSorted((a, b) => Boolean(a.isIdle) - Boolean(b.isIdle) || b[sortBy] - a[sortBy]).slice(0, limit).map(line)),
    element("tfoot", {}, footer && element("tr", {}, element("td", { colSpan: columns.length }, footer))),
  );
}

/** A bar of `[colour, share of the width, title]` parts. */
function bar(...parts) {
  const part = ([color, share, title = ""]) => element("span", { title, style: { background: `var(--${color})`, width: `${100 * share}%` } });
  return element("div", { className: "bar" }, ...parts.map(part));
}

function showGroups(timeline) {
  const states = [RUNNING, RUNNABLE, BLOCKED];
  const shares = (group) => {
    const total = group.running + group.runnable + group.blocked || 1;
    return [bar(...states.map((state) => [state, group[state] / total, state]))];
  };
  const stateColumn = (state) => ({
    title: element("span", {}, swatch(`var(--${state})`), state[0].toUpperCase() + state.slice(1)),
    key: state,
    format: formatDuration,
  });
  fillTable(byId("groups"), {
    rows: timeline.model.groups,
    sortBy: RUNNING,
    empty: "No goroutine was recorded.",
    columns: [
      { title: "Spawn site", cell: ({ color, site, name }) => [swatch(color), siteText(site), muted(" ", userText(name))] },
      { title: "Goroutines", key: "count", format: formatCount },
      ...states.map(stateColumn),
      { title: "", className: "medium", cell: shares },
    ],
    choose(group, line) {
      const chosen = timeline.group !== group;
      for (const other of line.parentNode.children) other.classList.toggle("chosen", chosen && other === line);
      timeline.highlight(chosen ? group : null);
      if (chosen) timeline.goTo(group.longestRun);
    },
  });
}

function showWaits(timeline) {
  const kinds = { sync: ["lock", "send", "idle"], lock: ["lock"], channel: ["send", "idle"] }[byId("wait-kind").value];
  const rows = timeline.model.waits
    .filter(({ kind }) => kinds?.includes(kind) ?? true)
    .map((wait) => ({ ...wait, mean: wait.total / wait.count, isIdle: wait.kind === "idle" }));
  const most = rows.reduce((largest, { total, isIdle }) => (isIdle ? largest : Math.max(largest, total)), 1);
  fillTable(byId("waits"), {
    rows,
    sortBy: "total",
    empty: "No goroutine waited in this way.",
    columns: [
      { title: "Call site", cell: ({ site, reason }) => [siteText(site), muted(` ${reason}`)] },
      { title: "Waits", key: "count", format: formatCount },
      { title: "Mean", key: "mean", format: formatDuration },
      { title: "Longest", key: "longest", format: formatDuration },
      { title: "Total", key: "total", format: formatDuration },
      { title: "", className: "medium", cell: ({ kind, total, isIdle }) => [isIdle ? muted("may be idle") : bar([kind === "lock" ? "lock" : BLOCKED, total / most])] },
    ],
    choose: ({ goroutine, run, start, longest }) => timeline.reveal(goroutine, run, start, start + longest),
  });
}

/** Counts of the ascending `latencies`, in three buckets to each power of ten. */
function histogram(latencies) {
  const edge = (bucket) => 10 ** (bucket / 3);
  const below = (bucket) => firstAbove(latencies, Math.ceil(edge(bucket)) - 1);
  const decade = (nanos) => Math.floor(Math.log10(Math.max(1, nanos)));
  const [first, end] = [3 * decade(latencies[0]), 3 * decade(latencies.at(-1)) + 3];
  const counts = Array.from({ length: end - first }, (_, index) => below(first + index + 1) - (index > 0 ? below(first + index) : 0));
  const most = Math.max(...counts);
  const column = (count, index) => {
    const [from, to] = [first + index, first + index + 1].map((bucket) => formatDuration(edge(bucket)));
    return element("div", { title: `${formatCount(count)} from ${from} to ${to}` },
      count > 0 && element("i", { style: { height: `max(2px, ${(100 * count) / most}%)` } }),
      index % 3 === 0 && element("small", {}, from));
  };
  return element("div", { className: "histogram" }, ...counts.map(column));
}

function showLatency(timeline) {
  const { model } = timeline;
  if (model.latencies.length === 0) return byId("latency").replaceChildren(muted("No goroutine was scheduled."));
  const figure = (title, value) => element("div", { className: "percentile" }, muted(title), element("b", {}, value));
  const { run, latency } = model.slowestStart;
  const showSlowest = () => {
    timeline.goTo(run);
    timeline.frame(model.runs.start[run] - latency, model.runs.start[run]);
  };
  byId("latency").replaceChildren(
    ...[50, 90, 99, 99.9].map((percent) => figure(`p${percent}`, formatDuration(model.latencyAt(percent)))),
    figure("max", link(showSlowest, formatDuration(latency))),
    histogram(model.latencies),
  );
}
