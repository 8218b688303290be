// What the page derives from a trace, once: links between runs, totals, and indexes that make
// the cost of a frame depend on the width of the screen rather than on the number of events.
"use strict";

const [RUNNING, RUNNABLE, BLOCKED] = ["running", "runnable", "blocked"];
const PALETTE = ["#6ea8f5", "#5fc9a5", "#f4a86a", "#c39bf0", "#f08fb4", "#62c6e0", "#b5cc5c", "#e3c85a", "#9aa5f0", "#d1a58a"];

/** The first index at which the ascending `values` exceed `limit`. */
function firstAbove(values, limit, low = 0) {
  let high = values.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (values[middle] > limit) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** A goroutine with nothing to do waits in a receive or a select, so those count as idle. */
function waitKind(reason) {
  if (/mutex|sema/i.test(reason)) return "lock";
  if (/chan receive|select/.test(reason)) return "idle";
  return reason === "chan send" ? "send" : "other";
}

/** How many intervals are open at each time. */
class Counter {
  static BLOCK = 64;
  starts = [];
  ends = [];

  add(start, end) {
    this.starts.push(start);
    this.ends.push(end);
  }

  /** Turns the intervals into steps, and notes the peak of each block of steps. */
  seal() {
    const [starts, ends] = [this.starts, this.ends].map((times) => Float64Array.from(times).sort());
    this.starts = this.ends = null;
    this.times = new Float64Array(2 * starts.length);
    this.levels = new Int32Array(this.times.length);
    this.peaks = new Int32Array(Math.ceil(this.times.length / Counter.BLOCK));
    this.peak = 0;
    for (let opened = 0, closed = 0, step = 0; step < this.times.length; step++) {
      this.times[step] = starts[opened] < ends[closed] || closed === ends.length ? starts[opened++] : ends[closed++];
      const [level, block] = [opened - closed, Math.floor(step / Counter.BLOCK)];
      this.levels[step] = level;
      this.peaks[block] = Math.max(this.peaks[block], level);
      this.peak = Math.max(this.peak, level);
    }
  }

  peakBetween(from, to) {
    let step = firstAbove(this.times, from);
    const end = firstAbove(this.times, to, step);
    let peak = step > 0 ? this.levels[step - 1] : 0;
    while (step < end) {
      const wholeBlock = step % Counter.BLOCK === 0 && step + Counter.BLOCK <= end;
      peak = Math.max(peak, wholeBlock ? this.peaks[step / Counter.BLOCK] : this.levels[step]);
      step += wholeBlock ? Counter.BLOCK : 1;
    }
    return peak;
  }
}

/** Intervals in order of time that do not overlap, each with an item. */
class Lane {
  starts = [];
  ends = [];
  items = [];
  /** `covered[i]` is the total length of the first i intervals. */
  covered = [0];

  add(start, end, item) {
    this.starts.push(start);
    this.ends.push(end);
    this.items.push(item);
    this.covered.push(this.covered.at(-1) + end - start);
  }

  coveredBefore(time) {
    const index = firstAbove(this.ends, time);
    return this.covered[index] + Math.max(0, time - (this.starts[index] ?? time));
  }

  /** The index of the interval nearest to `time`, or NONE if none is within `slack`. */
  nearest(time, slack) {
    const next = firstAbove(this.ends, time);
    const ahead = (this.starts[next] ?? Infinity) - time;
    const behind = time - (this.ends[next - 1] ?? -Infinity);
    if (Math.min(ahead, behind) > slack) return NONE;
    return ahead <= behind ? next : next - 1;
  }
}

class Model {
  constructor(trace) {
    Object.assign(this, trace);
    this.duration = Math.max(trace.header.duration_ns, 1);
    this.linkRuns();
    this.fillTracks();
    this.groupGoroutines();
    this.addUpSpans();
    this.countStarvation();
  }

  linkRuns() {
    const { runs, wakes, goroutines } = this;
    const indexes = (length) => new Int32Array(length).fill(NONE);
    [runs.previous, runs.next, wakes.run] = [runs.length, runs.length, wakes.length].map(indexes);
    [goroutines.firstRun, goroutines.lastRun, goroutines.unansweredWake] = Array(3).fill(goroutines.length).map(indexes);
    for (let run = 0; run < runs.length; run++) {
      const goroutine = runs.goroutine[run];
      const previous = (runs.previous[run] = goroutines.lastRun[goroutine]);
      if (previous === NONE) goroutines.firstRun[goroutine] = run;
      else runs.next[previous] = run;
      goroutines.lastRun[goroutine] = run;
      if (runs.wake[run] !== NONE) wakes.run[runs.wake[run]] = run;
    }
    wakes.run.forEach((run, wake) => {
      if (run === NONE) goroutines.unansweredWake[wakes.goroutine[wake]] = wake;
    });
  }

  fillTracks() {
    const { runs, marks } = this;
    this.lanes = this.tracks.map(() => ({ runs: new Lane(), marks: new Lane() }));
    for (let run = 0; run < runs.length; run++) {
      this.lanes[runs.track[run]].runs.add(runs.start[run], runs.end[run], run);
    }
    for (let mark = 0; mark < marks.length; mark++) {
      this.lanes[marks.track[mark]].marks.add(marks.time[mark], marks.time[mark], mark);
    }
  }

  groupGoroutines() {
    const { goroutines } = this;
    const groups = new Map();
    goroutines.title = goroutines.name.map((name, goroutine) => name || shortFunction(goroutines.function[goroutine]));
    goroutines.group = goroutines.site.map((site, goroutine) => {
      // A helper that spawns for its callers has one site for many functions.
      const key = `${site} ${goroutines.function[goroutine]}`;
      if (!groups.has(key)) {
        const color = PALETTE[groups.size % PALETTE.length];
        groups.set(key, { site, color, name: "", count: 0, running: 0, runnable: 0, blocked: 0, longestRun: NONE });
      }
      const group = groups.get(key);
      group.count++;
      group.name ||= goroutines.title[goroutine];
      return group;
    });
    this.groups = [...groups.values()];
  }

  /**
   * Calls `visit(state, start, end, run)` for each stretch of a goroutine's life. `run` is the run
   * that parked for BLOCKED, and the one waited for for RUNNABLE; NONE if that was not recorded.
   */
  forEachSpan(goroutine, visit) {
    const { runs, wakes, goroutines } = this;
    let [previous, from, stop] = [NONE, 0, goroutines.waitReason[goroutine] ? "park" : ""];
    for (let run = goroutines.firstRun[goroutine]; ; run = runs.next[run]) {
      const wake = run === NONE ? goroutines.unansweredWake[goroutine] : runs.wake[run];
      const until = run === NONE ? this.duration : runs.start[run];
      const readyAt = wake !== NONE ? wakes.time[wake] : stop === "yield" ? from : until;
      if (stop === "park") visit(BLOCKED, from, readyAt, previous);
      if (stop === "yield" || wake !== NONE) visit(RUNNABLE, readyAt, until, run);
      if (run === NONE) return;
      visit(RUNNING, until, runs.end[run], run);
      previous = run;
      from = runs.end[run];
      stop = runs.stop[run];
    }
  }

  /** Why and where a goroutine is blocked after `run`, or from the start if that is NONE. */
  waitAfter(goroutine, run) {
    const { runs, goroutines } = this;
    if (run === NONE) return { reason: goroutines.waitReason[goroutine], site: goroutines.waitSite[goroutine] };
    return { reason: runs.reason[run], site: runs.site[run] };
  }

  /** The wake-up that ends that wait, or NONE. */
  wakeAfter(goroutine, run) {
    const { runs, goroutines } = this;
    const next = run === NONE ? goroutines.firstRun[goroutine] : runs.next[run];
    return next === NONE ? goroutines.unansweredWake[goroutine] : runs.wake[next];
  }

  addUpSpans() {
    const lockWaits = [];
    const waitsBySite = new Map();
    const latencies = [];
    this.waits = [];
    this.runnable = new Counter();
    this.lockWaiters = new Counter();
    this.slowestStart = { run: NONE, latency: -1 };

    const waitTotals = ({ reason, site }) => {
      if (!waitsBySite.has(site)) waitsBySite.set(site, []);
      let wait = waitsBySite.get(site).find((known) => known.reason === reason);
      if (!wait) {
        wait = { reason, site, kind: waitKind(reason), count: 0, total: 0, longest: -1, isLoop: false };
        waitsBySite.get(site).push(wait);
        this.waits.push(wait);
      }
      return wait;
    };

    this.goroutines.group.forEach((group, goroutine) => {
      this.forEachSpan(goroutine, (state, start, end, run) => {
        const length = end - start;
        group[state] += length;
        if (state === RUNNING) {
          if (group.longestRun === NONE || length > this.lengthOf(group.longestRun)) group.longestRun = run;
        } else if (state === RUNNABLE) {
          this.runnable.add(start, end);
          if (run === NONE) return;
          latencies.push(length);
          if (length > this.slowestStart.latency) this.slowestStart = { run, latency: length };
        } else {
          const wait = waitTotals(this.waitAfter(goroutine, run));
          wait.count++;
          wait.isLoop ||= wait.latest === goroutine;
          wait.latest = goroutine;
          wait.total += length;
          if (length > wait.longest) Object.assign(wait, { longest: length, goroutine, run, start });
          if (wait.kind === "lock") this.lockWaiters.add(start, end);
          if (/mutex/i.test(wait.reason)) lockWaits.push({ goroutine, run, start, end, reason: wait.reason, site: wait.site });
          if (this.wakeAfter(goroutine, run) === NONE && end === this.duration) {
            // Those left waiting at the end, and the one that has been for longest.
            const left = (wait.left ??= { count: 0, total: 0, start: Infinity });
            left.count++;
            left.total += length;
            if (start < left.start) Object.assign(left, { goroutine, run, start });
          }
        }
      });
    });
    this.latencies = Float64Array.from(latencies).sort();
    this.runnable.seal();
    this.lockWaiters.seal();
    this.locks = new Locks(this, lockWaits);
  }

  countStarvation() {
    const { marks } = this;
    const since = new Map();
    this.starving = new Counter();
    for (let mark = 0; mark < marks.length; mark++) {
      // The arguments of both events are the mutex's address and nothing else.
      const [name, mutex, time] = [marks.name[mark], marks.args[mark], marks.time[mark]];
      if (name === "starvation enter" && !since.has(mutex)) since.set(mutex, time);
      if (name === "starvation exit" && since.has(mutex)) {
        this.starving.add(since.get(mutex), time);
        since.delete(mutex);
      }
    }
    for (const start of since.values()) this.starving.add(start, this.duration);
    this.starving.seal();
  }

  /** One goroutine's life as a lane of `{state, run}`, with its total time in each state. */
  lifeOf(goroutine) {
    const life = { lane: new Lane(), running: 0, runnable: 0, blocked: 0 };
    this.forEachSpan(goroutine, (state, start, end, run) => {
      life.lane.add(start, end, { state, run });
      life[state] += end - start;
    });
    return life;
  }

  /** The run of `goroutine` that a track shows at `time`, or NONE. */
  runAt(track, time, goroutine) {
    const lane = this.lanes[track].runs;
    const run = lane.items[firstAbove(lane.starts, time) - 1];
    return run !== undefined && this.runs.goroutine[run] === goroutine ? run : NONE;
  }

  /** The run during which a wake-up was made, or NONE if no goroutine made it. */
  wakerRun(wake) {
    const { track, time, by } = this.wakes;
    return this.runAt(track[wake], time[wake], by[wake]);
  }

  /** What a track that is no P's stands for. */
  trackKind(track) {
    const [first] = this.lanes[track].runs.items;
    if (first === undefined) return "thread";
    return this.runs.thread[first] ? "no P" : "silent";
  }

  /** The nearest-rank percentile of scheduling latency. */
  latencyAt(percent) {
    return this.latencies[Math.max(0, Math.ceil((this.latencies.length * percent) / 100) - 1)];
  }

  lengthOf(run) {
    return this.runs.end[run] - this.runs.start[run];
  }

  label(goroutine) {
    return `G${this.goroutines.id[goroutine]} ${this.goroutines.title[goroutine]}`.trimEnd();
  }

  /** The goroutine with this id, or else the first whose name or function contains the text. */
  find(text) {
    const row = this.goroutines.id.indexOf(Number(text.replace(/^g/i, "")));
    const matches = [this.goroutines.name, this.goroutines.function].map((texts) => texts.findIndex((each) => each.includes(text)));
    return [row, ...matches].find((match) => match !== NONE) ?? NONE;
  }
}
