// Reads a trace into tables of columns, from the page's own data or from a JSON trace file.
//
//   goroutines  id, name, function, site, waitReason, waitSite (where it was parked when the trace began)
//   wakes       time, goroutine, kind, queue, by, track, thread
//   runs        start, end, goroutine, track, thread, wake, stop, reason, site
//   marks       time, track, goroutine, name, args
//
// `goroutine`, `by`, `wake` and `track` are row numbers, or NONE. Times are in nanoseconds, and
// each table that has one is in order of time.
"use strict";

const FORMAT_VERSION = 1;
const NONE = -1;

const FIELDS = {
  goroutines: ["id", "name", "function", "site", "waitReason", "waitSite"],
  wakes: ["time", "goroutine", "kind", "queue", "by", "track", "thread"],
  runs: ["start", "end", "goroutine", "track", "thread", "wake", "stop", "reason", "site"],
  marks: ["time", "track", "goroutine", "name", "args"],
};
const TEXT_FIELDS = new Set(["name", "function", "site", "waitReason", "waitSite", "kind", "queue", "thread", "stop", "reason", "args"]);

function checkVersion(header) {
  if (header?.format !== "gopark-trace") throw new Error("it is not a gopark trace");
  if (!(header.version <= FORMAT_VERSION)) {
    throw new Error(`it has format version ${header.version}, and this page reads up to ${FORMAT_VERSION}. Use a page written by a newer gopark`);
  }
}

/** The page's data: each table is one flat list of numbers, and text is an index into `strings`. */
function readEmbedded(data) {
  checkVersion(data.header);
  const trace = { header: data.header, tracks: data.tracks.map((name) => data.strings[name]) };
  for (const [name, fields] of Object.entries(FIELDS)) {
    const length = data[name].length / fields.length;
    trace[name] = { length };
    fields.forEach((field, offset) => {
      const isText = TEXT_FIELDS.has(field);
      const column = (trace[name][field] = isText ? new Array(length) : new Float64Array(length));
      for (let row = 0; row < length; row++) {
        const value = data[name][row * fields.length + offset];
        column[row] = isText ? data.strings[value] : value;
      }
    });
  }
  // To keep the file small, a time is stored as the step from the row before, and an end as a length.
  for (const times of [trace.wakes.time, trace.runs.start, trace.marks.time]) {
    for (let row = 1; row < times.length; row++) times[row] += times[row - 1];
  }
  trace.runs.start.forEach((start, row) => (trace.runs.end[row] += start));
  return trace;
}

/** A file in the Chrome trace event format, as gopark writes it. */
function readJson(file) {
  checkVersion(file?.otherData);
  const trace = { header: file.otherData, tracks: [] };
  for (const [name, fields] of Object.entries(FIELDS)) {
    trace[name] = { length: 0, ...Object.fromEntries(fields.map((field) => [field, []])) };
  }
  const add = (name, row) => {
    for (const field of FIELDS[name]) trace[name][field].push(row[field] ?? (TEXT_FIELDS.has(field) ? "" : NONE));
    return trace[name].length++;
  };
  const nanos = (micros) => Math.round(micros * 1000);

  const rowOf = new Map();
  for (const { spawn_site, waiting, ...known } of file.goroutines) {
    rowOf.set(known.id, add("goroutines", { ...known, site: spawn_site, waitReason: waiting?.reason, waitSite: waiting?.site }));
  }
  for (const { ph, cat, name, ts, dur, tid, args } of file.traceEvents) {
    const [time, track, goroutine] = [nanos(ts), tid - 1, rowOf.get(args?.goroutine)];
    if (ph === "M" && name === "thread_name") {
      trace.tracks[track] = args.name;
    } else if (ph === "X") {
      add("runs", { ...args, start: time, end: time + nanos(dur), goroutine, track });
    } else if (ph === "i" && cat === "wake") {
      add("wakes", { ...args, time, goroutine, kind: name, by: rowOf.get(args.by), track });
    } else if (ph === "i" && (cat === "sched" || cat === "sync")) {
      add("marks", { time, track, goroutine, name, args: JSON.stringify({ ...args, goroutine: undefined }) });
    }
  }
  return trace;
}
