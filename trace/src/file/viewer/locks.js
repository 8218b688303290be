// Charges the time that goroutines waited for locks to those who held them.
//
// A waiter names its lock by the semaphore that it queues on, and whoever releases that semaphore
// held the lock. So the time between two releases is one hold, and costs what all waiters waited
// meanwhile. Who wakes a waiter says less: in a queue that is only the one ahead of it.
"use strict";

/** An `RwMutex` has three semaphores, within this many bytes. */
const RW_MUTEX_SIZE = 24;
/** How many of a holder's runs are looked at to tell what it did. */
const MAX_HOLD_RUNS = 200;

/** The value for `key`, which `make` makes the first time. */
function entry(map, key, make) {
  if (!map.has(key)) map.set(key, make());
  return map.get(key);
}

/** Sums by key. */
class Tally extends Map {
  add(key, amount) {
    this.set(key, (this.get(key) ?? 0) + amount);
  }

  /** `[key, sum]` pairs, the largest first. */
  ranked() {
    return [...this].sort((a, b) => b[1] - a[1]);
  }
}

/** One semaphore's waits and releases. */
class Lock {
  waits = [];
  /** `{time, by, run}`. `by` is a goroutine, the name of a plain thread, or NONE at the trace's end. */
  releases = [];

  constructor(address) {
    this.address = Number(address);
  }

  seal(duration) {
    const sites = new Tally();
    for (const { site, start, end } of this.waits) sites.add(site, end - start);
    [[this.site]] = sites.ranked();
    this.releases.sort((a, b) => a.time - b.time).push({ time: duration, by: NONE, run: NONE });
    this.times = this.releases.map(({ time }) => time);
    [this.starts, this.ends] = ["start", "end"].map((edge) => {
      const times = Float64Array.from(this.waits, (wait) => wait[edge]).sort();
      let sum = 0;
      return { times, sums: times.map((time) => (sum += time)) };
    });
  }

  /** The time that its waiters have waited by `time`, in all. */
  waitedBy(time) {
    const since = ({ times, sums }) => {
      const count = firstAbove(times, time);
      return count * time - (sums[count - 1] ?? 0);
    };
    return since(this.starts) - since(this.ends);
  }

  /** The first moment from `time` on at which it has a waiter. */
  contendedFrom(time) {
    const begun = firstAbove(this.starts.times, time);
    return begun > firstAbove(this.ends.times, time) ? time : (this.starts.times[begun] ?? Infinity);
  }
}

class Locks {
  /** Each goroutine's waits for locks, in order. */
  byGoroutine = new Map();
  byAddress = new Map();

  /** `waits` are `{goroutine, run, start, end, reason, site}`, each goroutine's in order. */
  constructor(model, waits) {
    this.model = model;
    const [queued, released] = this.readMarks();
    for (const wait of waits) this.addWait(wait, queued, released);
    for (const [by, marks] of released) {
      for (const { time, address, track } of marks.items) {
        this.byAddress.get(address)?.releases.push({ time, by, run: model.runAt(track, time, by) });
      }
    }
    for (const lock of this.byAddress.values()) lock.seal(model.duration);
  }

  /** By goroutine, the times at which it queued on a semaphore, and at which it released one. */
  readMarks() {
    const { marks } = this.model;
    const [queued, released, addresses] = [new Map(), new Map(), new Map()];
    const kinds = new Map([["sema queue", queued], ["sema release", released], ["sema handoff", released]]);
    for (let mark = 0; mark < marks.length; mark++) {
      const [kind, time, goroutine] = [kinds.get(marks.name[mark]), marks.time[mark], marks.goroutine[mark]];
      if (!kind || goroutine === NONE) continue;
      const address = entry(addresses, marks.args[mark], () => JSON.parse(marks.args[mark]).address);
      const list = entry(kind, goroutine, () => ({ times: [], items: [] }));
      list.times.push(time);
      list.items.push({ time, address, track: marks.track[mark] });
    }
    return [queued, released];
  }

  addWait(wait, queued, released) {
    const { model } = this;
    const { wakes, runs, header } = model;
    const latest = (list, time) => list?.items[firstAbove(list.times, time) - 1];
    const wake = model.wakeAfter(wait.goroutine, wait.run);
    const by = wakes.by[wake] ?? NONE;
    const release = latest(released.get(by), wait.end);
    // A wait that began before the trace is known only by its end, or else by its place.
    const address = (wait.run !== NONE && latest(queued.get(wait.goroutine), wait.start)?.address) || release?.address || wait.site;
    wait.lock = entry(this.byAddress, address, () => new Lock(address));
    wait.lock.waits.push(wait);
    wait.resumed = runs.start[wakes.run[wake]] ?? model.duration;
    const own = entry(this.byGoroutine, wait.goroutine, () => ({ starts: [], waits: [] }));
    own.starts.push(wait.start);
    own.waits.push(wait);

    if (release?.address === address && release.time >= wait.start) {
      wait.end = release.time;
    } else if (by === NONE && wakes.track[wake] >= header.procs) {
      wait.lock.releases.push({ time: wait.end, by: wakes.thread[wake], run: NONE });
    } else if (by !== NONE && header.start_ns === undefined) {
      // Files that have no `start_ns` have no "sema release" either.
      wait.lock.releases.push({ time: wait.end, by, run: model.wakerRun(wake) });
    }
  }

  /**
   * Calls `visit(release, start, end)` for each hold of `lock` between two times. The time that a
   * woken waiter takes to run belongs to none.
   */
  forEachHold(lock, from, to, visit, mayLookBehind = true) {
    for (let index = firstAbove(lock.times, from); index < lock.times.length; index++) {
      const [release, previous] = [lock.releases[index], lock.times[index - 1] ?? 0];
      if (previous >= to) return;
      let start = lock.contendedFrom(Math.max(from, previous));
      const end = Math.min(to, release.time);
      if (start >= end) continue;
      const wait = this.waitToTake(lock, release, start);
      // Those behind a writer that waits for readers are held up by the readers.
      if (wait && wait.lock !== lock && mayLookBehind) {
        this.forEachHold(wait.lock, Math.max(start, wait.start), Math.min(end, wait.end), visit, false);
      }
      start = Math.max(start, wait?.resumed ?? 0);
      if (start < end) visit(release, start, end);
    }
  }

  /** The wait in which the maker of `release` came by the lock, if that lasted past `since`. */
  waitToTake(lock, release, since) {
    const { starts = [], waits = [] } = this.byGoroutine.get(release.by) ?? {};
    for (let index = firstAbove(starts, release.time - 1) - 1; waits[index]?.resumed > since; index--) {
      const wait = waits[index];
      const isPart = wait.reason.includes("RWMutex") && Math.abs(wait.lock.address - lock.address) < RW_MUTEX_SIZE;
      if (wait.lock === lock || isPart) return wait;
    }
    return null;
  }

  /** Who held the lock for how long while `goroutine` waited after `run`, the longest first. */
  holdersDuring(goroutine, run) {
    const wait = this.byGoroutine.get(goroutine)?.waits.find((wait) => wait.run === run);
    const holders = new Tally();
    if (wait) this.forEachHold(wait.lock, wait.start, wait.end, ({ by }, start, end) => holders.add(by, end - start));
    return holders.ranked();
  }

  /** Adds `cost` to `doings`, divided as the holder spent the time from `start` to `end`. */
  addDoings(doings, { by, run }, start, end, cost) {
    const { model } = this;
    const { runs } = model;
    const add = (doing, from, to) => {
      const length = Math.min(to, end) - Math.max(from, start);
      if (length > 0) doings.add(JSON.stringify(doing), (cost * length) / (end - start));
    };
    for (let left = MAX_HOLD_RUNS; run !== NONE && left > 0; run = runs.previous[run], left--) {
      const previous = runs.previous[run];
      const isBlocked = runs.stop[previous] === "relief" && runs.reason[previous] === "blocked";
      add({ state: isBlocked ? "stalled" : RUNNING }, runs.start[run], runs.end[run]);
      if (runs.start[run] <= start) return;
      const [stopped, woken] = [runs.end[previous] ?? 0, model.wakes.time[runs.wake[run]]];
      add({ state: RUNNABLE }, woken ?? stopped, runs.start[run]);
      if (woken !== undefined) add({ state: BLOCKED, ...model.waitAfter(by, previous) }, stopped, woken);
    }
  }

  /** What each kind of holder cost the waiters at each call site, the dearest first. */
  costs() {
    const bySite = new Map();
    for (const lock of this.byAddress.values()) {
      const { site } = lock;
      this.forEachHold(lock, 0, this.model.duration, (release, start, end) => {
        const cost = lock.waitedBy(end) - lock.waitedBy(start);
        const kind = this.model.goroutines.group[typeof release.by === "number" ? release.by : NONE] ?? release.by;
        const make = () => ({ site, cost: 0, holders: new Tally(), doings: new Tally(), worstOf: new Map() });
        const row = entry(entry(bySite, site, () => new Map()), kind, make);
        row.cost += cost;
        row.holders.add(release.by, cost);
        this.addDoings(row.doings, release, start, end, cost);
        if (cost > (row.worstOf.get(release.by)?.cost ?? -1)) row.worstOf.set(release.by, { cost, run: release.run, start, end, lock });
      });
    }
    return [...bySite.values()].flatMap((rows) => [...rows.values()]).sort((a, b) => b.cost - a.cost);
  }
}
