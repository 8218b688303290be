// Uses the trace page as a person would. `.ci/trace-page` records the samples and runs this.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { drawn, launch, withPage } from "./browser.js";

/** `samples.rs` has the same list. */
const NAMES = [
  "</script><script>alert(1)</script>",
  "<img src=x onerror=alert(2)><!--<script>",
  "\"quotes\" 'and' \\ &amp; ${x}",
  "two\nlines\u2028\t",
  "日本語 עברית 🦀",
];
const VERSION_1 = join(import.meta.dirname, "version-1.json");

const browser = await launch();
after(() => browser.close());

const sample = (name) => join(process.env.TRACE_SAMPLES, name);
const pageTest = (title, name, use) => test(title, { timeout: 180_000 }, () => withPage(browser, sample(name), use));
const textOf = (page, selector) => page.locator(selector).textContent();
const cellsOf = (page, table) => page.$$eval(`${table} tbody tr`, (rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));

async function view(page) {
  await drawn(page);
  const { start, end } = await page.$eval("#range", (range) => ({ ...range.dataset }));
  return { start: Number(start), span: end - start };
}

/** The selection panel's terms and their descriptions. */
const details = (page) => page.$$eval("#selection dt", (terms) => Object.fromEntries(terms.map((term) => [term.textContent, term.nextSibling.textContent])));

async function find(page, text) {
  await page.fill("#find-text", text);
  await page.press("#find-text", "Enter");
}

async function openJson(page, json) {
  const buffer = Buffer.from(json);
  await page.$eval("#notice", (notice) => (notice.textContent = "opening"));
  await page.setInputFiles("#file", { name: "chosen.json", mimeType: "application/json", buffer });
  await page.waitForFunction(() => document.getElementById("notice").textContent !== "opening");
  await drawn(page);
}

/** Moves the pointer over the timeline until the tooltip describes a run, and returns its goroutine. */
async function pointAtSlice(page) {
  const box = await page.locator("#timeline").boundingBox();
  for (let x = box.x + 200; x < box.x + box.width; x += 23) {
    for (let y = box.y + box.height - 20; y > box.y + 54; y -= 21) {
      await page.mouse.move(x, y);
      const label = await page.evaluate(() => document.querySelector("#tooltip:not([hidden]) b")?.textContent);
      if (label) return label;
    }
  }
  assert.fail("the timeline shows no slice");
}

pageTest("the wheel, keys, buttons and dragging zoom and pan", "names.html", async (page) => {
  const pixels = () => page.$eval("#timeline", (canvas) => canvas.toDataURL());
  const [whole, before] = [await view(page), await pixels()];
  const y = (await page.locator("#timeline").boundingBox()).y + 70;

  await page.mouse.move(800, y);
  await page.mouse.wheel(0, -300);
  await page.waitForFunction(() => document.getElementById("range").dataset.start > 0);
  const zoomed = await view(page);
  assert.ok(zoomed.span < whole.span / 2);
  assert.notEqual(await pixels(), before);

  await page.mouse.down();
  await page.mouse.move(700, y, { steps: 4 });
  await page.mouse.up();
  const panned = await view(page);
  assert.ok(panned.start > zoomed.start && Math.abs(panned.span - zoomed.span) < 1);

  await page.keyboard.press("w");
  assert.ok((await view(page)).span < panned.span * 0.9);
  await page.click("#zoom-all");
  assert.deepEqual(await view(page), whole);

  await page.keyboard.down("Shift");
  await page.mouse.move(600, y);
  await page.mouse.down();
  await page.mouse.move(700, y, { steps: 4 });
  await page.mouse.up();
  assert.ok((await view(page)).span < whole.span / 10);
});

pageTest("clicking a slice tells its goroutine, spawn site, waker and why it stopped", "names.html", async (page) => {
  const label = await pointAtSlice(page);
  await page.mouse.down();
  await page.mouse.up();
  assert.equal(await textOf(page, "#selection h2"), label);
  assert.match((await details(page))["Spawned at"], /samples\.rs:\d+/);

  await find(page, "forgotten");
  const facts = await details(page);
  assert.match(facts["Spawned by"], /^G\d+/);
  assert.equal(facts["Stopped"], "Parked: chan receive");
  assert.match(facts["At"], /samples\.rs:\d+/);
  assert.match(facts["Blocked for"], /never woken/);

  await page.click("#selection dd button");
  assert.equal(await textOf(page, "#selection h2"), facts["Spawned by"]);
});

pageTest("names stay text, in the page's own trace and in one that it opens", "names.html", async (page) => {
  const scripts = await page.locator("script").count();
  for (const json of [null, readFileSync(sample("names.json"))]) {
    if (json) await openJson(page, json);
    for (const name of NAMES) {
      await find(page, name.split("\n")[0]);
      assert.equal((await textOf(page, "#selection h2")).replace(/^G\d+ /, ""), name.trimEnd());
    }
    assert.equal(await page.locator("img").count(), 0);
    assert.equal(await page.locator("script").count(), scripts);
  }
});

pageTest("the longest wait on a lock leads to the run that began it", "names.html", async (page) => {
  await page.selectOption("#wait-kind", "lock");
  await page.click("#waits tbody tr");
  assert.match((await details(page))["Stopped"], /^Parked: .*Mutex/);
});

const findings = (page, id) => page.$$eval(`#${id} li`, (items) => items.map((item) => [...item.children].map((part) => part.textContent)));

pageTest("waiting for a lock is charged to its holder, and not to the waiter ahead", "locks.html", async (page) => {
  const json = readFileSync(sample("locks.json"), "utf8");
  const withoutReleases = json.replace(/"start_ns":0,/, "").replaceAll(/,\n.*"sema release".*\}(?=,?\n)/g, "");
  assert.ok(!withoutReleases.includes("sema release"));
  for (const file of [null, json, withoutReleases]) {
    if (file) await openJson(page, file);
    const found = (await findings(page, "locks")).map(([cost, text]) => [cost, text.match(/^Held by G\d+ (.*), mostly while parked in sleep at/)[1]]);
    assert.deepEqual(found, [["400 ms", "slow holder"], ["150 ms", "slow reader"], ["50 ms", "slow reader"]]);
  }
  await page.click("#locks li");
  assert.match(await textOf(page, "#selection h2"), /slow holder/);

  await page.click("#waits tbody tr");
  const facts = await details(page);
  assert.match(facts["Blocked for"], /woken by G\d+ queuer/);
  assert.match(facts["Lock held by"], /^G\d+ slow holder for 100 ms/);
});

pageTest("idle selects come after the waits that hold something up", "locks.html", async (page) => {
  const rows = await cellsOf(page, "#waits");
  assert.match(rows[0][0], /sync\.Mutex\.Lock$/);
  assert.deepEqual([rows.at(-1)[0].split(" ").at(-1), rows.at(-1)[4]], ["select", "6 s"]);
});

pageTest("hogs and leaks are found by their functions, and a thread with no P is explained", "troubles.html", async (page) => {
  assert.match((await findings(page, "hogs"))[0][1], /^G\d+ trace_samples::crunch ran without parking/);
  const [leaks, idler] = await findings(page, "waiting");
  assert.match(leaks.join(" "), /^3 G\d+ trace_samples::leak and 2 more in chan send/);
  assert.match(idler[1], /idler in chan receive.*Probably an idle loop/);
  assert.match((await findings(page, "locks"))[0][1], /^Held by thread keeper/);
  assert.match(await textOf(page, "#no-proc"), /^no P: .*went to another thread/);
  await page.click("#hogs li");
  const facts = await details(page);
  assert.match(facts["On"], /^no P/);
  assert.equal(facts["Function"], "trace_samples::crunch");
});

pageTest("deadlocks come first, stay text, and lead to their goroutine", "locks.html", async (page) => {
  const file = JSON.parse(readFileSync(sample("locks.json")));
  const { id } = file.goroutines.find(({ name }) => name === "writer");
  file.otherData.deadlocks = [{ goroutines: [id, 1], description: NAMES.join("\n") }, { goroutines: [9999], description: "not in the trace" }];
  await openJson(page, JSON.stringify(file));
  assert.equal(await page.$eval("#findings section", (section) => section.id), "deadlocks");
  assert.deepEqual((await findings(page, "deadlocks"))[0], ["2 stuck", NAMES.join("\n")]);
  assert.equal(await page.locator("img").count(), 0);
  await page.click("#deadlocks li >> nth=1");
  await page.click("#deadlocks li");
  assert.match(await textOf(page, "#selection h2"), /writer/);
});

pageTest("a flight recorder's page says what it had no room for, and shows a silent goroutine", "flight.html", async (page) => {
  assert.match(await textOf(page, "#notice"), /had room for only/);
  assert.match(await textOf(page, "#summary"), /into the recording/);
  assert.match(await textOf(page, "#no-proc"), /silent: /);
});

pageTest("a version 1 file still opens, with the right totals", "empty.html", async (page) => {
  await openJson(page, readFileSync(VERSION_1));
  assert.deepEqual(await cellsOf(page, "#groups"), [
    ["src/main.rs:34:17 main", "1", "5 µs", "3 µs", "2.01 ms", ""],
    ["src/main.rs:37:25 worker", "1", "3 µs", "7 µs", "2 ms", ""],
    ["src/main.rs:47:9 ", "1", "3 µs", "5 µs", "0", ""],
  ]);
  assert.deepEqual((await cellsOf(page, "#waits"))[0], ["src/main.rs:39:25 sync.Mutex.Lock", "1", "2 ms", "2 ms", "2 ms", ""]);
  assert.match((await findings(page, "locks"))[0].join(" "), /^2 ms Held by G1 main, mostly while parked in sleep at src\/main.rs:45:9/);
  assert.match(await textOf(page, "#not-found"), /Deadlocks were not looked for/);
  assert.deepEqual(await page.locator(".percentile b").allTextContents(), ["2 µs", "5 µs", "5 µs", "5 µs", "5 µs"]);
});

pageTest("a file that is newer, or no trace at all, is refused with the reason", "names.html", async (page) => {
  await openJson(page, readFileSync(VERSION_1, "utf8").replace('"version":1', '"version":2'));
  assert.match(await textOf(page, "#notice"), /format version 2/);
  await openJson(page, "[]");
  assert.match(await textOf(page, "#notice"), /not a gopark trace/);
});

pageTest("a file that is empty, cut short or damaged is refused, and one in UTF-16 opens", "empty.html", async (page) => {
  const text = readFileSync(VERSION_1, "utf8");
  for (const [json, reason] of [
    ["", /it is empty/],
    [text.slice(0, 900), /cut short/],
    [text.replace('"cat":"wake"', '"cat":"Wake"'), /damaged: the wake of run 1/],
    [text.replace('"events":18', '"events":"18"'), /otherData.events is not a number/],
  ]) {
    await openJson(page, json);
    assert.match(await textOf(page, "#notice"), reason);
  }
  await openJson(page, Buffer.from(`\ufeff${text}`, "utf16le"));
  assert.equal((await cellsOf(page, "#groups")).length, 3);
});

pageTest("dropped events are announced", "full.html", async (page) => {
  assert.ok(await page.isVisible("#notice"));
  assert.match(await textOf(page, "#notice"), /events were dropped/);
});

test("a million events load, and zoom at every scale", { timeout: 300_000 }, (context) =>
  withPage(browser, sample("large.html"), async (page) => {
    const events = Number((await textOf(page, "#summary")).match(/([\d,]+) events/)[1].replaceAll(",", ""));
    assert.ok(events >= 1_000_000, `only ${events} events`);
    const { loaded, frames, mostBoxes } = await page.evaluate(async () => {
      const loaded = performance.now();
      const canvas = document.getElementById("timeline");
      const context = canvas.getContext("2d");
      const frames = [];
      let [boxes, mostBoxes] = [0, 0];
      context.fillRect = (...box) => (boxes++, CanvasRenderingContext2D.prototype.fillRect.apply(context, box));
      for (let step = 0; step < 200; step++) {
        const start = performance.now();
        canvas.dispatchEvent(new WheelEvent("wheel", { deltaY: step < 100 ? -40 : 40, clientX: 700 }));
        await new Promise(requestAnimationFrame);
        frames.push(performance.now() - start);
        [boxes, mostBoxes] = [0, Math.max(mostBoxes, boxes)];
      }
      return { loaded, frames: frames.sort((a, b) => a - b), mostBoxes };
    });
    // Times depend on the machine, so they are reported. What keeps them low is checked.
    assert.ok(mostBoxes > 1_000 && mostBoxes < 30_000, `${mostBoxes} boxes in one frame`);
    const [median, slow] = [frames[100], frames[190]].map((time) => time.toFixed(1));
    context.diagnostic(`${events} events: loaded in ${Math.round(loaded)} ms; frames take ${median} ms (median), ${slow} ms (95th percentile)`);
  }));
