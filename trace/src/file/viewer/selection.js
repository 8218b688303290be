// Says in words what is selected, and what is under the pointer.
"use strict";

const MAX_LISTED_EVENTS = 8;
const MAX_LISTED_HOLDERS = 3;

const YIELDS = new Map([
  ["voluntary", "Yielded"],
  ["preempted", "Used up its time slice"],
  ["handoff", "Yielded to the goroutine that it woke"],
]);

function describeStop({ runs }, run) {
  const reason = runs.reason[run];
  switch (runs.stop[run]) {
    case "park": return `Parked: ${reason}`;
    case "yield": return YIELDS.get(reason) ?? `Yielded: ${reason}`;
    case "exit": return "Returned";
    case "panic": return "Panicked";
    case "relief": return `Lost its P${reason && ` while ${reason}`}, and went on without one`;
    default: return "Still running when recording ended";
  }
}

function describeMark({ marks }, mark) {
  const details = Object.entries(JSON.parse(marks.args[mark])).map(([name, value]) => `${name} ${value}`);
  return [marks.name[mark], muted(` ${details.join(", ")}`)];
}

/** A definition list of `[term, ...description]` rows. Rows that are false are left out. */
function facts(...rows) {
  const pairs = rows.filter(Boolean).map(([term, ...description]) => [element("dt", {}, term), element("dd", {}, ...description)]);
  return element("dl", {}, ...pairs.flat());
}

function showTooltip({ model, selection }, hit, event) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !hit;
  if (!hit) return;
  const line = (...children) => element("div", {}, ...children);
  if (hit.span) {
    const wait = hit.span.state === BLOCKED && model.waitAfter(selection.goroutine, hit.run);
    tooltip.replaceChildren(line(`${wait ? wait.reason : hit.span.state} for ${formatDuration(hit.length)}`), line(wait && siteText(wait.site)));
  } else if ("run" in hit) {
    const site = model.runs.site[hit.run];
    tooltip.replaceChildren(
      line(element("b", {}, userText(model.label(model.runs.goroutine[hit.run]))), ` ran for ${formatDuration(model.lengthOf(hit.run))}`),
      line(muted(describeStop(model, hit.run))),
      line(site && siteText(site)),
    );
  } else if ("mark" in hit) {
    tooltip.replaceChildren(...describeMark(model, hit.mark));
  } else {
    tooltip.replaceChildren(`${hit.name}: ${formatCount(hit.level)}`);
  }
  tooltip.style.left = "0"; // Measured where the window's edge does not squeeze it.
  tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tooltip.offsetWidth - 8))}px`;
  tooltip.style.top = `${event.clientY + 16}px`;
}

/** Who made a wake-up: a link to the goroutine's run, or else the thread. */
function describeWaker(timeline, wake) {
  const { model } = timeline;
  const { by, track, thread } = model.wakes;
  if (by[wake] === NONE) {
    return track[wake] < model.header.procs ? `${model.tracks[track[wake]]}'s scheduler (a timer or I/O)` : userText(`thread ${thread[wake]}`);
  }
  const [run, label] = [model.wakerRun(wake), userText(model.label(by[wake]))];
  return run === NONE ? label : link(() => timeline.goTo(run), label);
}

function describeStart(timeline, run) {
  const { runs, wakes } = timeline.model;
  const [wake, previous] = [runs.wake[run], runs.previous[run]];
  const latency = (since) => ["Runnable for", formatDuration(runs.start[run] - since)];
  if (wake !== NONE) {
    return [
      [wakes.kind[wake] === "spawn" ? "Spawned by" : "Woken by", describeWaker(timeline, wake)],
      [...latency(wakes.time[wake]), wakes.queue[wake] && muted(` in the ${wakes.queue[wake]} queue`)],
    ];
  }
  if (runs.stop[previous] === "yield") return [["Follows", "its own yield"], latency(runs.end[previous])];
  if (runs.stop[previous] !== "relief") return [["Follows", "the start of the trace"]];
  const why = runs.reason[previous] === "blocked" ? "it had blocked its thread" : "it had run too long without parking";
  return [["Follows", "the loss of its P", runs.reason[previous] && muted(`, which went to another thread as ${why}`)]];
}

/** Who held the lock that a goroutine waited for after `run`, as a row for `facts`. */
function describeHolders(timeline, goroutine, run) {
  const holders = timeline.model.locks.holdersDuring(goroutine, run);
  const line = ([by, length]) => {
    const name = describeHolder(timeline.model, by);
    const isGoroutine = typeof by === "number" && by !== NONE;
    return element("div", {}, isGoroutine ? link(() => timeline.select(by), name) : name, ` for ${formatDuration(length)}`);
  };
  const rest = holders.length - MAX_LISTED_HOLDERS;
  return holders.length > 0 && ["Lock held by", ...holders.slice(0, MAX_LISTED_HOLDERS).map(line), rest > 0 && muted(`and ${formatCount(rest)} more`)];
}

function describeEnd(timeline, run) {
  const { model } = timeline;
  const { runs, wakes } = model;
  const rows = [["Stopped", describeStop(model, run)], runs.site[run] && ["At", siteText(runs.site[run])]];
  if (runs.stop[run] !== "park") return rows;
  const wake = model.wakeAfter(runs.goroutine[run], run);
  const blocked = formatDuration((wakes.time[wake] ?? model.duration) - runs.end[run]);
  const ending = wake === NONE ? [muted(", and never woken")] : [muted(", until woken by "), describeWaker(timeline, wake)];
  return [...rows, ["Blocked for", blocked, ...ending], describeHolders(timeline, runs.goroutine[run], run)];
}

/** The wake-ups and other events of a run, as rows for `facts`. */
function describeEvents(timeline, run) {
  const { model } = timeline;
  const { runs, wakes, marks } = model;
  const during = (table, actors) => {
    const rows = [];
    let row = firstAbove(table.time, runs.start[run] - 1);
    for (; table.time[row] <= runs.end[run] && rows.length <= MAX_LISTED_EVENTS; row++) {
      if (actors[row] === runs.goroutine[run]) rows.push(row);
    }
    return rows;
  };
  const describeWake = (wake) => {
    const label = userText(model.label(wakes.goroutine[wake]));
    return [wakes.kind[wake] === "spawn" ? "spawned " : "woke ", wakes.run[wake] === NONE ? label : link(() => timeline.goTo(wakes.run[wake]), label)];
  };
  const events = [
    ...during(wakes, wakes.by).map((wake) => [wakes.time[wake], describeWake(wake)]),
    ...during(marks, marks.goroutine).map((mark) => [marks.time[mark], describeMark(model, mark)]),
  ].sort(([a], [b]) => a - b);
  const rows = events.slice(0, MAX_LISTED_EVENTS).map(([time, words]) => [`+${formatDuration(time - runs.start[run])}`, ...words]);
  return events.length > rows.length ? [...rows, ["", muted("and more")]] : rows;
}

function describeRun(timeline, run) {
  const { model } = timeline;
  const { runs } = model;
  const step = (text, title, target) => element("button", { title, disabled: target === NONE, onclick: () => timeline.goTo(target) }, text);
  const events = describeEvents(timeline, run);
  return [
    element("h3", {}, "This run"),
    facts(
      ["Ran for", formatDuration(model.lengthOf(run)), muted(` from ${formatTime(runs.start[run], 1000)}`)],
      runs.thread[run] && ["On", runs.track[run] < model.header.procs ? model.tracks[runs.track[run]] : "no P", muted(", thread ", userText(runs.thread[run]))],
      ...describeStart(timeline, run),
      ...describeEnd(timeline, run),
    ),
    element("p", { className: "actions" },
      step("← Previous", "This goroutine's previous run (left arrow)", runs.previous[run]),
      step("Next →", "This goroutine's next run (right arrow)", runs.next[run]),
      element("button", { title: "Zoom to this run (F)", onclick: () => timeline.focus(run) }, "Zoom to it"),
    ),
    ...(events.length > 0 ? [element("h3", {}, "During this run"), facts(...events)] : []),
  ];
}

function describeNothing() {
  const key = (color, text) => element("p", {}, swatch(`var(--${color})`), text);
  return [
    element("h2", {}, "Nothing selected"),
    element("p", { className: "muted" },
      "Each slice is one run of a goroutine, coloured by its spawn site. Click one to see who woke it and why it stopped. ",
      "Zoom in to see arrows from waker to woken."),
    element("h3", {}, "Ticks under the slices"),
    key("accent", "A steal, or a P handed to another thread"),
    key("lock", "Queueing on a semaphore, or releasing one"),
    key("starving", "A mutex entering or leaving starvation"),
    key("blocked", "A thread going to sleep or waking"),
  ];
}

function showSelection(timeline) {
  const { model, selection } = timeline;
  if (!selection) return byId("selection").replaceChildren(...describeNothing());
  const { goroutine, run, life } = selection;
  const { group, site, function: path, waitReason, waitSite } = model.goroutines;
  const totals = [RUNNING, RUNNABLE, BLOCKED].map((state) => `${formatDuration(life[state])} ${state}`.replaceAll(" ", "\u00a0"));
  byId("selection").replaceChildren(
    element("h2", {}, swatch(group[goroutine].color), userText(model.label(goroutine))),
    facts(
      path[goroutine] && ["Function", element("code", {}, userText(path[goroutine]))],
      ["Spawned at", siteText(site[goroutine])],
      ["In all", totals.join(", ")],
      waitReason[goroutine] && ["Began in", `${waitReason[goroutine]} at `, siteText(waitSite[goroutine])],
      describeHolders(timeline, goroutine, NONE),
    ),
    ...(run === NONE ? [] : describeRun(timeline, run)),
  );
}
