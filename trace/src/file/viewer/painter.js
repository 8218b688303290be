// Draws the timeline and its overview. No loop here visits more items than there are pixels.
"use strict";

const GUTTER = 150;
const RULER = 24;
const MARK_HEIGHT = 8;
const MAX_ARROWS = 120;

const markColor = (name) => (name.startsWith("starvation") ? "starving" : name.startsWith("sema") ? "lock" : name.startsWith("thread") ? "blocked" : "accent");

/** The theme's colours by name, as the style sheet has them now. */
function readTheme() {
  const style = getComputedStyle(document.documentElement);
  const names = ["panel", "stripe", "line", "text", "muted", "accent", "running", "runnable", "blocked", "lock", "starving"];
  return { font: style.fontFamily, ...Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`)])) };
}

/** One frame of one canvas, showing the times from `start` to `end`. */
class Painter {
  constructor(canvas, model, theme, start, end) {
    Object.assign(this, { model, theme, start, end, width: canvas.clientWidth, height: canvas.clientHeight });
    const [width, height] = [this.width, this.height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    this.perPixel = (end - start) / Math.max(1, this.width - GUTTER);
    this.context = canvas.getContext("2d", { alpha: false });
    this.context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.context.font = `12px ${theme.font}`;
    this.context.textBaseline = "middle";
    this.box(theme.panel, 0, 0, this.width, this.height);
  }

  x(time) {
    return GUTTER + (time - this.start) / this.perPixel;
  }

  time(x) {
    return this.start + (x - GUTTER) * this.perPixel;
  }

  box(color, x, y, width, height, alpha = 1) {
    this.context.globalAlpha = alpha;
    this.context.fillStyle = color;
    this.context.fillRect(x, y, width, height);
    this.context.globalAlpha = 1;
  }

  /** Writes as much of `text` as fits in `room`. */
  text(color, text, x, y, room) {
    let shown = text.slice(0, Math.ceil(room / 4));
    const width = this.context.measureText(shown).width;
    if (width > room || shown !== text) {
      // The first letter or two of a word say nothing, so such a stump goes too.
      shown = `${shown.slice(0, Math.max(0, (shown.length * room) / width - 1))}…`.replace(/ \S{0,2}…$/, "");
    }
    this.context.fillStyle = color;
    this.context.fillText(shown, x, y, room);
  }

  /** Calls `visit(time, x, step)` at round times about 130 pixels apart. */
  forEachTick(visit) {
    const wanted = Math.max(1, 130 * this.perPixel);
    const power = 10 ** Math.floor(Math.log10(wanted));
    const step = power * [1, 2, 5, 10].find((factor) => power * factor >= wanted * 0.8);
    for (let tick = Math.ceil(this.start / step); tick * step <= this.end; tick++) {
      visit(tick * step, Math.round(this.x(tick * step)), step);
    }
  }

  grid() {
    this.forEachTick((_, x) => this.box(this.theme.line, x, 0, 1, this.height, 0.7));
  }

  ruler() {
    this.box(this.theme.panel, 0, 0, this.width, RULER);
    this.box(this.theme.line, 0, RULER - 1, this.width, 1);
    this.forEachTick((time, x, step) => {
      this.box(this.theme.line, x, 6, 1, RULER - 6);
      this.text(this.theme.muted, formatTime(time, step), x + 5, RULER / 2, 125);
    });
  }

  rowLabel({ top, height }, name, note) {
    const { theme } = this;
    const noteWidth = note ? this.context.measureText(note).width + 8 : 0;
    this.box(theme.stripe, 0, top, GUTTER, height);
    this.box(theme.line, GUTTER - 1, top, 1, height);
    this.box(theme.line, 0, top + height - 1, this.width, 1);
    this.text(theme.text, name, 10, top + height / 2, GUTTER - 16 - noteWidth);
    if (note) this.text(theme.muted, note, GUTTER - noteWidth, top + height / 2, GUTTER);
  }

  /** Draws a counter, scaled to the peak in view, and returns that peak. */
  counter({ top, height }, counter, color) {
    const peak = counter.peakBetween(this.start, this.end);
    for (let x = GUTTER; x < this.width && peak > 0; x++) {
      const level = counter.peakBetween(this.time(x), this.time(x + 1));
      const bar = Math.ceil(((height - 6) * level) / peak);
      if (level > 0) this.box(color, x, top + height - 1 - bar, 1, bar, 0.8);
    }
    return peak;
  }

  /**
   * Draws a lane. An interval of two pixels or more is a box. Narrower ones share a column, which
   * takes the look of the one in its middle and is as tall as they are busy.
   */
  lane(lane, top, height, lookOf, labelOf) {
    const { starts, ends, items } = lane;
    let index = firstAbove(ends, this.start - 1);
    let x = GUTTER;
    while (index < items.length && starts[index] <= this.end && x <= this.width) {
      if (ends[index] - starts[index] >= 2 * this.perPixel) {
        const left = Math.max(GUTTER, Math.round(this.x(starts[index])));
        const width = Math.min(this.width + 1, Math.round(this.x(ends[index]))) - left;
        const { color, alpha } = lookOf(items[index]);
        if (width > 0) this.box(color, left, top, width > 3 ? width - 1 : width, height, alpha);
        if (width > 40) this.text("#10141c", labelOf(items[index]), left + 4, top + height / 2 + 1, width - 8);
        index++;
        continue;
      }
      x = Math.max(x, Math.floor(this.x(starts[index])));
      const [from, to] = [this.time(x), this.time(x + 1)];
      const after = Math.max(index + 1, firstAbove(ends, to, index));
      const middle = Math.min(after - 1, firstAbove(ends, (from + to) / 2, index));
      const busy = (lane.coveredBefore(to) - lane.coveredBefore(from)) / this.perPixel;
      const bar = after - index > 2 ? Math.max(4, Math.round(height * busy)) : height;
      const { color, alpha } = lookOf(items[middle]);
      this.box(color, x++, top + height - bar, 1, bar, alpha);
      index = after;
    }
  }

  marks(lane, top) {
    let index = firstAbove(lane.starts, this.start - 1);
    while (index < lane.items.length && lane.starts[index] <= this.end) {
      const x = Math.round(this.x(lane.starts[index]));
      this.box(this.theme[markColor(this.model.marks.name[lane.items[index]])], x - 1, top + 1, 2, MARK_HEIGHT - 3);
      index = firstAbove(lane.starts, this.time(x + 3), index + 1);
    }
  }

  outline(from, to, top, height) {
    if (to < this.start || from > this.end) return;
    const left = Math.max(-5, this.x(from));
    this.context.strokeStyle = this.theme.text;
    this.context.lineWidth = 2;
    this.context.strokeRect(left, top, Math.max(1, Math.min(this.width + 5, this.x(to)) - left), height);
  }

  /** The wake-ups in view, or none if they are too many to tell apart. */
  wakesInView() {
    const first = firstAbove(this.model.wakes.time, this.start);
    const count = firstAbove(this.model.wakes.time, this.end) - first;
    return count > MAX_ARROWS ? [] : Array.from({ length: count }, (_, offset) => first + offset);
  }

  /** An arrow from a wake-up to the run that it led to. `middleOf` gives a track's height on screen. */
  arrow(wake, middleOf, strong) {
    const { context, model: { wakes, runs } } = this;
    const run = wakes.run[wake];
    if (run === NONE || runs.start[run] < this.start || wakes.time[wake] > this.end) return;
    const [x0, y0] = [Math.max(-1e4, this.x(wakes.time[wake])), middleOf(wakes.track[wake])];
    const [x1, y1] = [Math.min(1e4, this.x(runs.start[run])), middleOf(runs.track[run])];
    if (!strong && y0 === y1 && x1 - x0 < 8) return;
    const [bendX, bendY] = y0 === y1 ? [(x0 + x1) / 2, y0 - Math.min(26, 8 + (x1 - x0) / 4)] : [x0, y1];
    const angle = x1 - bendX < 6 && y0 !== y1 ? Math.atan2(y1 - y0, x1 - x0) : Math.atan2(y1 - bendY, x1 - bendX);
    const head = strong ? 8 : 5;
    context.strokeStyle = context.fillStyle = this.theme.text;
    context.globalAlpha = strong ? 1 : 0.4;
    context.lineWidth = strong ? 1.6 : 1;
    context.beginPath();
    context.moveTo(x0, y0);
    context.quadraticCurveTo(bendX, bendY, x1, y1);
    context.stroke();
    context.beginPath();
    context.arc(x0, y0, head / 3, 0, 2 * Math.PI);
    context.moveTo(x1, y1);
    for (const side of [-0.45, 0.45]) context.lineTo(x1 - head * Math.cos(angle + side), y1 - head * Math.sin(angle + side));
    context.fill();
    context.globalAlpha = 1;
  }

  /** The share of the Ps that is busy under each pixel. */
  utilization() {
    const lanes = this.model.lanes.slice(0, this.model.header.procs);
    const busyBefore = (x) => lanes.reduce((sum, lane) => sum + lane.runs.coveredBefore(this.time(x)), 0);
    const totals = Array.from({ length: Math.max(0, this.width - GUTTER) + 1 }, (_, column) => busyBefore(GUTTER + column));
    return totals.slice(1).map((total, column) => (total - totals[column]) / this.perPixel / lanes.length);
  }

  overview(utilization, view) {
    const { theme, height } = this;
    utilization.forEach((share, column) => {
      const bar = Math.ceil(share * (height - 4));
      this.box(theme.running, GUTTER + column, height - bar, 1, bar, 0.6);
    });
    const left = Math.min(this.x(view.start), this.width - 2);
    const width = Math.max(2, this.x(view.end) - left);
    this.box(theme.accent, left, 0, width, height, 0.14);
    for (const x of [left, left + width - 1]) this.box(theme.accent, x, 0, 1, height);
    this.rowLabel({ top: 0, height: height + 1 }, "Busy Ps", "whole trace");
  }
}
