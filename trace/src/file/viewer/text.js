// Formatting, and the one way in which text enters the document.
"use strict";

const byId = (id) => document.getElementById(id);

/** Makes an element. Strings among `children` become text nodes, never markup. */
function element(tag, properties = {}, ...children) {
  const { style, ...rest } = properties;
  const made = Object.assign(document.createElement(tag), rest);
  Object.assign(made.style, style);
  made.append(...children.filter(Boolean));
  return made;
}

const link = (onclick, ...children) => element("button", { className: "link", onclick }, ...children);
const muted = (...children) => element("span", { className: "muted" }, ...children);
const swatch = (background) => element("span", { className: "swatch", style: { background } });

/** A user's text, isolated so that right-to-left script cannot reorder its neighbours. */
const userText = (text) => element("bdi", {}, text);

const UNITS = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"], [1, "ns"]];
const unitFor = (nanos) => UNITS.find(([size]) => nanos >= size) ?? UNITS.at(-1);

/** A length of time, to three significant digits. */
function formatDuration(nanos) {
  if (nanos === 0) return "0";
  const rounded = Number(nanos.toPrecision(3));
  const [size, unit] = unitFor(rounded);
  return `${Number((rounded / size).toFixed(2))} ${unit}`;
}

/** A point in time, with enough digits to tell it from one that is `step` away. */
function formatTime(nanos, step = 1) {
  if (nanos === 0) return "0";
  const [size, unit] = unitFor(nanos);
  const digits = Math.ceil(Math.log10(size / Math.max(step, 1)) - 1e-9);
  return `${(nanos / size).toFixed(Math.max(0, digits))} ${unit}`;
}

const formatCount = (count) => count.toLocaleString("en-US");

/** The end of a call site's path, which is the part that tells sites apart. */
const shortSite = (site) => site.split("/").slice(-3).join("/");

const siteText = (site) => element("code", { title: site }, userText(site ? shortSite(site) : "unknown"));

/** The end of a function's path, without type arguments. A closure goes by the function around it. */
function shortFunction(path) {
  const [plain, closure] = [path.replace(/(?<=\w)<.*>/, ""), /(::\{\{closure\}\})+$/];
  return plain.replace(closure, "").split("::").slice(-2).join("::") + (closure.test(plain) ? " closure" : "");
}
