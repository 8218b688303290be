// What is most likely wrong: deadlocks, costly locks, hogs, and goroutines that are left waiting.
"use strict";

const FIRST_FINDINGS = 3;
const MORE_FINDINGS = 30;
/** Two time slices at their default length. */
const HOG_NANOS = 20e6;
/** A holder is left out if it cost less than this share of the dearest. */
const LEAST_LOCK_SHARE = 0.01;

const named = (model, goroutine) => element("b", {}, userText(model.label(goroutine)));
const andMore = (count) => count > 1 && ` and ${formatCount(count - 1)} more`;

// A finding is `{figure, text, show, isMinor}`, and each of these lists has the worst first.

function findDeadlocks(timeline) {
  const { header, goroutines, duration } = timeline.model;
  return (header.deadlocks ?? []).map(({ goroutines: ids, description }) => {
    const first = goroutines.id.indexOf(ids[0]);
    return {
      figure: `${formatCount(ids.length)} stuck`,
      text: [element("pre", {}, description.trimEnd())],
      show: () => timeline.reveal(first, goroutines.lastRun[first] ?? NONE, 0, duration),
    };
  });
}

function describeHolder(model, by) {
  if (by === NONE) return "one that had not let go by the end";
  return typeof by === "string" ? element("b", {}, userText(`thread ${by}`)) : named(model, by);
}

function describeDoing({ state, reason, site }) {
  if (state === BLOCKED) return reason ? [`parked in ${reason} at `, siteText(site)] : ["parked"];
  return [{ running: "running", runnable: "waiting for a P", stalled: "blocking its thread" }[state]];
}

function findLocks(timeline) {
  const { model } = timeline;
  const costs = model.locks.costs();
  return costs.filter(({ cost }) => cost >= costs[0].cost * LEAST_LOCK_SHARE).map(({ site, cost, holders, doings, worstOf }) => {
    const [[holder], ...others] = holders.ranked().filter(([, share], _, [[, most]]) => share >= most * LEAST_LOCK_SHARE);
    const [doing] = doings.ranked()[0] ?? [];
    const worst = worstOf.get(holder);
    // A holder that has no run is shown through one of its waiters.
    const waiter = () => worst.lock.waits.find(({ start, end }) => start <= worst.end && end >= worst.start) ?? worst.lock.waits[0];
    const { goroutine, run } = worst.run === NONE ? waiter() : { goroutine: holder, run: worst.run };
    return {
      figure: formatDuration(cost),
      text: [
        "Held by ", describeHolder(model, holder), andMore(1 + others.length),
        ...(doing ? [", mostly while ", ...describeDoing(JSON.parse(doing))] : []),
        ". ", muted("Others waited at ", siteText(site)),
      ],
      show: () => timeline.reveal(goroutine, run, worst.start, worst.end),
    };
  });
}

/** Stretches in which a goroutine neither parked nor yielded of its own accord. */
function findHogs(timeline) {
  const { model } = timeline;
  const { runs, goroutines } = model;
  const goesOn = (run) => runs.stop[run] === "relief" || (runs.stop[run] === "yield" && runs.reason[run] === "preempted");
  const groups = new Map();
  for (let first = 0; first < runs.length; first++) {
    if (goesOn(runs.previous[first])) continue;
    let [last, length, blocked] = [first, model.lengthOf(first), 0];
    while (goesOn(last) && runs.next[last] !== NONE) {
      const isBlocked = runs.reason[last] === "blocked";
      last = runs.next[last];
      length += model.lengthOf(last);
      if (isBlocked) blocked += model.lengthOf(last);
    }
    if (length < HOG_NANOS) continue;
    const hog = entry(groups, goroutines.group[runs.goroutine[first]], () => ({ total: 0, blocked: 0, count: 0, who: new Set(), length: 0 }));
    hog.total += length;
    hog.blocked += blocked;
    hog.count++;
    hog.who.add(runs.goroutine[first]);
    if (length > hog.length) Object.assign(hog, { length, first, last });
  }
  return [...groups.values()].sort((a, b) => b.total - a.total).map(({ total, blocked, count, who, length, first, last }) => {
    const goroutine = runs.goroutine[first];
    return {
      figure: formatDuration(total),
      text: [
        named(model, goroutine), andMore(who.size), 2 * blocked > total ? " blocked a thread" : " ran without parking",
        count > 1 && `, ${formatCount(count)} times, for up to ${formatDuration(length)}`,
        runs.stop[last] === "end" && ", and had not stopped by the end",
        ". ", muted("Spawned at ", siteText(goroutines.site[goroutine])),
      ],
      show: () => timeline.reveal(goroutine, last, runs.start[first], runs.end[last]),
    };
  });
}

/** A loop that waits for work is no suspect. */
function findWaiting(timeline) {
  const { model } = timeline;
  const isMinor = ({ reason, kind, isLoop }) => isLoop && (kind === "idle" || reason === "IO wait");
  const waits = model.waits.filter(({ reason, left }) => left && reason !== "sleep");
  return waits.sort((a, b) => isMinor(a) - isMinor(b) || b.left.total - a.left.total).map((wait) => {
    const { count, goroutine, run, start } = wait.left;
    const length = run === NONE ? "the whole trace" : formatDuration(model.duration - start);
    return {
      figure: formatCount(count),
      isMinor: isMinor(wait),
      text: [
        named(model, goroutine), andMore(count), ` in ${wait.reason} at `, siteText(wait.site),
        `, for ${count > 1 && run !== NONE ? "up to " : ""}${length}`, isMinor(wait) && ". Probably an idle loop",
      ],
      show: () => timeline.reveal(goroutine, run, start, model.duration),
    };
  });
}

function fillFindings(list, findings, limit = FIRST_FINDINGS) {
  const item = ({ figure, text, show, isMinor }) =>
    element("li", { className: isMinor ? "muted" : "", tabIndex: 0, onclick: show, onkeydown: (event) => event.key === "Enter" && show() },
      element("b", { className: "figure" }, figure), element("div", {}, ...text));
  const rest = findings.length - limit;
  const more = link(() => fillFindings(list, findings, limit + MORE_FINDINGS), `${formatCount(rest)} more…`);
  list.replaceChildren(...findings.slice(0, limit).map(item), ...(rest > 0 ? [more] : []));
  return list;
}

function showFindings(timeline) {
  const { deadlocks } = timeline.model.header;
  const kinds = [
    { id: "deadlocks", title: "Deadlocks", note: "when the trace was written", none: deadlocks && "no deadlock", find: findDeadlocks },
    { id: "locks", title: "Costliest locks", note: "time waited, charged to the holders", none: "no wait for a lock", find: findLocks },
    { id: "hogs", title: "Hogs", note: `${formatDuration(HOG_NANOS)} or more at a stretch`, none: "no hog", find: findHogs },
    { id: "waiting", title: "Still waiting at the end", note: "sleepers aside", none: "no goroutine left waiting", find: findWaiting },
  ].map((kind) => ({ ...kind, findings: kind.find(timeline) }));
  const card = ({ id, title, note, findings }) =>
    element("section", { id }, element("h2", {}, title, element("small", {}, note)), fillFindings(element("ul"), findings));
  const absent = kinds.filter(({ findings, none }) => findings.length === 0 && none).map(({ none }) => none);
  byId("findings").replaceChildren(...kinds.filter(({ findings }) => findings.length > 0).map(card));
  byId("not-found").textContent = [
    absent.length > 0 && `Found ${absent.join(", ")}.`,
    !deadlocks && "Deadlocks were not looked for: that takes GOPARK_TRACK_LOCKS=1.",
  ].filter(Boolean).join(" ");
}
