// The timeline's state (what is in view, what is selected) and its mouse and keyboard handling.
"use strict";

const MIN_SPAN = 50;
const SLICE_INSET = 5;

const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

class Timeline {
  canvas = byId("timeline");
  theme = readTheme();
  /** `{goroutine, run, life}`, or null. `run` is NONE for a goroutine that never ran. */
  selection = null;
  /** The spawn site group whose runs stand out, or null. */
  group = null;
  /** The times between which the user is dragging out a range, or null. */
  band = null;

  /** Listens until `signal` aborts. `onSelect` is called with each new selection. */
  constructor(model, signal, onSelect) {
    Object.assign(this, { model, signal, onSelect });
    this.layOut();
    this.listenToPointer();
    this.listenToControls();
    this.show(0, model.duration);
    this.select(NONE);
  }

  layOut() {
    const { model } = this;
    const counters = [
      { name: "Runnable", counter: model.runnable, color: "runnable" },
      { name: "Lock waiters", counter: model.lockWaiters, color: "lock" },
      { name: "Starving mutexes", counter: model.starving, color: "starving", height: 20 },
    ].filter(({ counter }) => counter.peak > 0);
    const procHeight = model.header.procs > 6 ? 32 : 42;
    this.trackRows = model.tracks.map((name, track) => ({ name, track, height: track < model.header.procs ? procHeight : 30 }));
    this.rows = [{ isLife: true, height: 30 }, ...counters.map((row) => ({ height: 32, ...row })), ...this.trackRows];
    let offset = RULER;
    for (const row of this.rows) {
      row.offset = offset;
      offset += row.height;
    }
    byId("rows").style.height = `${offset}px`;
  }

  get span() {
    return this.end - this.start;
  }

  show(start, end) {
    const span = Math.min(Math.max(end - start, MIN_SPAN), this.model.duration);
    this.start = clamp((start + end - span) / 2, 0, this.model.duration - span);
    this.end = this.start + span;
    this.redraw();
  }

  /** Shows an interval with room on both sides. */
  frame(start, end) {
    const margin = Math.max((end - start) / 4, 500);
    this.show(start - margin, end + margin);
  }

  zoom(factor, around = this.start + this.span / 2) {
    const scale = Math.max(factor, MIN_SPAN / this.span);
    this.show(around - (around - this.start) * scale, around + (this.end - around) * scale);
  }

  pan(nanos) {
    this.show(this.start + nanos, this.end + nanos);
  }

  select(goroutine, run = NONE) {
    const life = this.selection?.goroutine === goroutine ? this.selection.life : null;
    this.selection = goroutine === NONE ? null : { goroutine, run, life: life ?? this.model.lifeOf(goroutine) };
    this.onSelect(this);
    this.redraw();
  }

  /** Selects a run and, if it is out of sight, moves to it. */
  goTo(run) {
    if (run === NONE) return;
    const { runs } = this.model;
    this.select(runs.goroutine[run], run);
    if (runs.end[run] < this.start || runs.start[run] > this.end) this.pan(runs.start[run] - this.start - this.span / 2);
    const [row, scroller] = [this.trackRows[runs.track[run]], byId("scroller")];
    scroller.scrollTop = clamp(scroller.scrollTop, row.offset + row.height - scroller.clientHeight, row.offset - RULER);
  }

  /** Selects a run and zooms to it. */
  focus(run) {
    if (run === NONE) return;
    this.goTo(run);
    this.frame(this.model.runs.start[run], this.model.runs.end[run]);
  }

  /** Selects a goroutine and its run, unless that is NONE, and shows a stretch of time. */
  reveal(goroutine, run, start, end) {
    this.select(goroutine);
    this.goTo(run);
    this.frame(start, end);
  }

  highlight(group) {
    this.group = group;
    this.redraw();
  }

  redraw() {
    this.pendingFrame ??= requestAnimationFrame(() => {
      this.pendingFrame = null;
      if (!this.signal.aborted) this.draw();
    });
  }

  draw() {
    const { model, theme } = this;
    const painter = new Painter(this.canvas, model, theme, this.start, this.end);
    const scrolled = byId("scroller").scrollTop;
    for (const row of this.rows) row.top = row.offset - scrolled;
    const visible = this.rows.filter((row) => row.top + row.height > RULER && row.top < painter.height);

    painter.grid();
    const labels = visible.map((row) => {
      if (row.isLife) return this.drawLife(painter, row);
      if (!row.counter) return this.drawTrack(painter, row);
      const peak = painter.counter(row, row.counter, theme[row.color]);
      return [row.name, row.counter === model.starving ? "" : `≤ ${formatCount(peak)}`];
    });
    this.drawArrows(painter);
    if (this.band) painter.box(theme.accent, painter.x(this.band[0]), 0, (this.band[1] - this.band[0]) / painter.perPixel, painter.height, 0.18);
    visible.forEach((row, index) => painter.rowLabel(row, ...labels[index]));
    painter.ruler();

    const overview = new Painter(byId("overview"), model, theme, 0, model.duration);
    if (this.utilization?.length !== overview.width - GUTTER) this.utilization = overview.utilization();
    overview.overview(this.utilization, this);

    const [from, to] = (this.band ?? [this.start, this.end]).toSorted((a, b) => a - b);
    const range = byId("range");
    range.replaceChildren(element("b", {}, formatDuration(to - from)), muted(` from ${formatTime(from, (to - from) / 100)}`));
    Object.assign(range.dataset, { start: this.start, end: this.end });
  }

  /** Draws a P or a thread, and returns its label. */
  drawTrack(painter, row) {
    const { model, selection, group: chosen } = this;
    const { runs, marks } = model.lanes[row.track];
    const [top, height] = [row.top + SLICE_INSET, row.height - SLICE_INSET - MARK_HEIGHT];
    const lookOf = (run) => {
      const goroutine = model.runs.goroutine[run];
      const group = model.goroutines.group[goroutine];
      const standsOut = chosen ? group === chosen : !selection || goroutine === selection.goroutine;
      return { color: group.color, alpha: standsOut ? 1 : 0.55 - 0.3 * Boolean(chosen) };
    };
    painter.lane(runs, top, height, lookOf, (run) => model.label(model.runs.goroutine[run]));
    painter.marks(marks, top + height);
    if (selection && model.runs.track[selection.run] === row.track) {
      painter.outline(model.runs.start[selection.run], model.runs.end[selection.run], top, height);
    }
    const busy = (runs.coveredBefore(this.end) - runs.coveredBefore(this.start)) / this.span;
    return [row.name, row.track < model.header.procs ? `${Math.round(100 * busy)}% busy` : model.trackKind(row.track)];
  }

  /** Draws the selected goroutine's states, and returns the row's label. */
  drawLife(painter, row) {
    const { model, theme, selection } = this;
    if (!selection) {
      painter.text(theme.muted, "Select a slice to follow its goroutine here", GUTTER + 10, row.top + row.height / 2, 400);
      return ["Goroutine"];
    }
    const labelOf = ({ state, run }) => (state === BLOCKED ? model.waitAfter(selection.goroutine, run).reason : state);
    const lookOf = (span) => ({ color: theme[waitKind(labelOf(span)) === "lock" ? "lock" : span.state], alpha: 0.85 });
    painter.lane(selection.life.lane, row.top + SLICE_INSET, row.height - 2 * SLICE_INSET, lookOf, labelOf);
    return [model.label(selection.goroutine)];
  }

  drawArrows(painter) {
    const { runs } = this.model;
    const middleOf = (track) => this.trackRows[track].top + (this.trackRows[track].height + SLICE_INSET - MARK_HEIGHT) / 2;
    for (const wake of painter.wakesInView()) painter.arrow(wake, middleOf, false);
    const run = this.selection?.run ?? NONE;
    if (run === NONE) return;
    for (const wake of [runs.wake[run], runs.wake[runs.next[run]] ?? NONE]) {
      if (wake !== NONE) painter.arrow(wake, middleOf, true);
    }
  }

  get perPixel() {
    return this.span / Math.max(1, this.canvas.clientWidth - GUTTER);
  }

  timeAt(event) {
    return this.start + (event.clientX - this.canvas.getBoundingClientRect().left - GUTTER) * this.perPixel;
  }

  /** What is under the pointer: `{run}`, `{mark}`, `{span, length}`, `{name, level}` or null. */
  hit(event) {
    const [time, slack] = [this.timeAt(event), 3 * this.perPixel];
    const y = event.clientY - this.canvas.getBoundingClientRect().top;
    const row = this.rows.find(({ top, height }) => y >= top && y < top + height);
    if (!row || y < RULER || time < this.start) return null;
    if (row.counter) return { name: row.name, level: row.counter.peakBetween(time, time + this.perPixel) };
    const onMarks = y >= row.top + row.height - MARK_HEIGHT;
    const lane = row.isLife ? this.selection?.life.lane : this.model.lanes[row.track][onMarks ? "marks" : "runs"];
    const index = lane?.nearest(time, slack) ?? NONE;
    if (index === NONE) return null;
    const item = lane.items[index];
    if (row.isLife) return { span: item, run: item.run, length: lane.ends[index] - lane.starts[index] };
    return onMarks ? { mark: item } : { run: item };
  }

  on(target, type, listener) {
    target.addEventListener(type, listener, { signal: this.signal, passive: false });
  }

  listenToPointer() {
    const { canvas } = this;
    const [overview, scroller] = [byId("overview"), byId("scroller")];
    const runAt = (event) => this.hit(event)?.run ?? NONE;
    let drag = null;

    this.on(canvas, "wheel", (event) => {
      if (this.timeAt(event) < this.start) return; // Over the labels, the wheel scrolls the rows.
      event.preventDefault();
      const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan(event.deltaX * pixels * this.perPixel);
      // A pinch arrives as small steps with the control key.
      else this.zoom(Math.exp(clamp(event.deltaY * pixels * (event.ctrlKey ? 0.01 : 0.003), -1, 1)), this.timeAt(event));
    });
    this.on(canvas, "pointerdown", (event) => {
      if (event.button !== 0) return;
      canvas.setPointerCapture(event.pointerId);
      drag = { from: event, time: this.timeAt(event), scrolled: scroller.scrollTop, moved: false };
    });
    this.on(canvas, "pointermove", (event) => {
      showTooltip(this, drag ? null : this.hit(event), event);
      canvas.style.cursor = drag?.moved ? "grabbing" : runAt(event) === NONE ? "" : "pointer";
      if (!drag) return;
      drag.moved ||= Math.hypot(event.clientX - drag.from.clientX, event.clientY - drag.from.clientY) > 3;
      if (!drag.moved) return;
      if (drag.from.shiftKey) {
        this.band = [drag.time, this.timeAt(event)];
        this.redraw();
      } else {
        this.pan(drag.time - this.timeAt(event));
        scroller.scrollTop = drag.scrolled + drag.from.clientY - event.clientY;
      }
    });
    this.on(canvas, "pointerup", (event) => {
      if (this.band) this.show(Math.min(...this.band), Math.max(...this.band));
      else if (drag && !drag.moved) this.select(this.model.runs.goroutine[runAt(event)] ?? NONE, runAt(event));
    });
    this.on(canvas, "lostpointercapture", () => (drag = this.band = null));
    this.on(canvas, "pointerleave", () => showTooltip(this, null));
    this.on(canvas, "dblclick", (event) => this.focus(runAt(event)));

    const centerOn = (event) => {
      const share = (event.offsetX - GUTTER) / (overview.clientWidth - GUTTER);
      this.pan(share * this.model.duration - this.start - this.span / 2);
    };
    this.on(overview, "pointerdown", (event) => {
      overview.setPointerCapture(event.pointerId);
      centerOn(event);
    });
    this.on(overview, "pointermove", (event) => overview.hasPointerCapture(event.pointerId) && centerOn(event));
  }

  listenToControls() {
    const { runs } = this.model;
    const selected = () => this.selection?.run ?? NONE;
    const keys = new Map(Object.entries({
      w: () => this.zoom(2 / 3),
      s: () => this.zoom(3 / 2),
      a: () => this.pan(-this.span / 8),
      d: () => this.pan(this.span / 8),
      0: () => this.show(0, this.model.duration),
      f: () => this.focus(selected()),
      arrowleft: () => this.goTo(runs.previous[selected()] ?? NONE),
      arrowright: () => this.goTo(runs.next[selected()] ?? NONE),
      escape: () => this.select(NONE),
    }));
    this.on(window, "keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select")) return;
      keys.get(event.key.toLowerCase())?.();
    });
    this.on(byId("zoom-in"), "click", () => this.zoom(1 / 2));
    this.on(byId("zoom-out"), "click", () => this.zoom(2));
    this.on(byId("zoom-all"), "click", keys.get("0"));
    this.on(byId("scroller"), "scroll", () => this.redraw());
    this.on(window, "resize", () => this.redraw());
    this.on(matchMedia("(prefers-color-scheme: dark)"), "change", () => {
      this.theme = readTheme();
      this.redraw();
    });

    const search = byId("find-text");
    this.on(search, "input", () => search.setCustomValidity(""));
    this.on(byId("find"), "submit", (event) => {
      event.preventDefault();
      const goroutine = this.model.find(search.value.trim());
      if (goroutine === NONE) {
        search.setCustomValidity("No goroutine in this trace has that id or name.");
        search.reportValidity();
        return;
      }
      this.select(goroutine);
      this.goTo(this.model.goroutines.firstRun[goroutine]);
      search.blur();
    });
  }
}
