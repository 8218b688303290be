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

/** A file that the user chose. */
async function readFile(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  // Windows PowerShell saves what is piped through it as UTF-16.
  const text = new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
  if (!text.trim()) throw new Error("it is empty. Its program is still running, or was killed before it wrote a trace");
  let json;
  try {
    json = JSON.parse(text);
  } catch (error) {
    throw new Error(`it is not JSON, or is cut short (${error.message})`);
  }
  return readJson(json);
}

/** A file that was edited must not give wrong totals. */
function checkTables({ header, tracks, goroutines, wakes, runs, marks }) {
  const damaged = (what) => new Error(`it is damaged: ${what}`);
  for (const key of ["procs", "duration_ns", "events", "dropped_events"]) {
    if (!Number.isFinite(header[key])) throw damaged(`otherData.${key} is not a number`);
  }
  const check = (noun, table, field, isValid) => {
    const row = table[field].findIndex((value, row) => !isValid(value, row));
    if (row !== NONE) throw damaged(`the ${field} of ${noun} ${row} is missing or not valid`);
  };
  const isTime = (time, earlier) => Number.isFinite(time) && time >= (earlier ?? 0);
  check("goroutine", goroutines, "id", Number.isInteger);
  for (const [noun, table, time] of [["wake-up", wakes, "time"], ["run", runs, "start"], ["mark", marks, "time"]]) {
    check(noun, table, time, (value, row) => isTime(value, table[time][row - 1]));
    check(noun, table, "track", (track) => track in tracks);
    if (table !== marks) check(noun, table, "goroutine", (goroutine) => goroutine !== NONE);
  }
  check("run", runs, "end", (end, row) => isTime(end, runs.start[row]));
  check("run", runs, "wake", (wake, row) => wake === NONE || wakes.goroutine[wake] === runs.goroutine[row]);
}

/** A file in the Chrome trace event format, as gopark writes it. */
function readJson(file) {
  checkVersion(file?.otherData);
  if (![file.goroutines, file.traceEvents].every(Array.isArray)) throw new Error("it lacks its goroutines or its traceEvents");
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
  checkTables(trace);
  return trace;
}
