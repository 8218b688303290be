// Shows the page's own trace, or one that the user opens.
"use strict";

/** Ends the listeners of the trace on display. */
let shown = new AbortController();

function showNotice(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

function showHeader({ header, goroutines }) {
  const item = (value, unit) => element("li", {}, element("b", {}, value), ` ${unit}`);
  const counted = (count, noun) => item(formatCount(count), count === 1 ? noun : `${noun}s`);
  document.title = `${header.program} · gopark trace`;
  byId("program").textContent = header.program;
  byId("summary").replaceChildren(
    item(formatDuration(header.duration_ns), header.clock === "virtual" ? "of virtual time, with 1 µs added for each event" : ""),
    ...(header.start_ns > 0 ? [item(formatDuration(header.start_ns), "into the recording")] : []),
    counted(header.procs, "P"),
    counted(goroutines.length, "goroutine"),
    counted(header.events, "event"),
  );
  const limit = "Raise GOPARK_TRACE_EVENTS";
  showNotice([
    header.dropped_events > 0 &&
      `${formatCount(header.dropped_events)} later events were dropped: the recording was full after ${formatDuration((header.start_ns ?? 0) + header.duration_ns)}. ` +
      `${limit}, or keep the latest events with GOPARK_TRACE_LAST.`,
    header.lost_ns > header.duration_ns / 100 &&
      `The flight recorder had room for only ${formatDuration(header.duration_ns)} of the last ${formatDuration(header.duration_ns + header.lost_ns)}. ${limit}.`,
  ].filter(Boolean).join(" "));
}

/** Says what the rows under the Ps are. */
function explainThreads(model) {
  const kinds = new Set(model.tracks.map((_, track) => track >= model.header.procs && model.trackKind(track)));
  const meanings = [
    ["no P", "this thread's goroutine blocked it, or outstayed its time slice, so its P went to another thread. It runs on beside the Ps until it next may park."],
    ["silent", "this goroutine ran for the whole trace and caused no event, so its thread is not known, nor whether that had a P."],
  ].filter(([kind]) => kinds.has(kind));
  byId("no-proc").replaceChildren(...meanings.map(([kind, meaning]) => element("div", {}, element("b", {}, kind), `: ${meaning}`)));
  byId("no-proc").hidden = meanings.length === 0;
}

function showTrace(trace) {
  const model = new Model(trace);
  shown.abort();
  shown = new AbortController();
  byId("main").hidden = false;
  showHeader(model);
  const timeline = new Timeline(model, shown.signal, showSelection);
  showFindings(timeline);
  explainThreads(model);
  showGroups(timeline);
  showWaits(timeline);
  showLatency(timeline);
  timeline.on(byId("wait-kind"), "change", () => showWaits(timeline));
}

async function openFile(file) {
  if (!file) return;
  try {
    showTrace(await readFile(file));
  } catch (error) {
    showNotice(`Cannot show ${file.name}: ${error.message}.`);
  }
}

byId("open").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", ({ target }) => {
  openFile(target.files[0]);
  target.value = ""; // So that choosing the same file again, once rewritten, is a change too.
});
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  openFile(event.dataTransfer.files[0]);
});

if (byId("trace-data").textContent) showTrace(readEmbedded(JSON.parse(byId("trace-data").textContent)));
else showNotice("Open a JSON trace, or drop one on this page.");
