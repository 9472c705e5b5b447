// The zone table. A user's text only ever reaches the page through textContent.
"use strict";
const { columns, corners } = JSON.parse(document.getElementById("zone-data").textContent);
const [search, count, previous, next] = ["search", "count", "previous", "next"].map((id) => document.getElementById(id));
const PAGE = 25;
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const names = columns.zone.map(folded);
const order = names.map((_, zone) => zone);
let first = 0;

const number = (value) => (value === null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 3 }).replace("-", "−"));
const percent = (value) => (value === null ? "–" : `${(100 * value).toFixed(1).replace("-", "−")}%`);

function inWords(zone) {
  const { trigger, exit, cap, frequency, right, largest } = Object.fromEntries(
    Object.entries(columns).map(([key, values]) => [key, values[zone]]),
  );
  if (trigger === null) return largest > 0 ? `Pays ${number(largest)} in every period.` : "No cover.";
  const full =
    exit === null ? "Never pays in full."
    : exit > right ? `Pays in full at ${number(exit)}, but the index has only reached ${number(right)}, which pays ${number(largest)}.`
    : `Pays in full at ${number(exit)}, which is ${number(cap)}.`;
  return `Starts paying at ${number(trigger)}. ${full} Paid in ${Math.round(100 * frequency)}% of training periods.`;
}

function drawing(zone) {
  const add = (parent, tag, attributes, text = "") => {
    const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return node;
  };
  const bytes = atob(columns.drawing[zone]);
  const points = Array.from({ length: bytes.length / 2 }, (_, n) => [
    70 + 1.8 * bytes.charCodeAt(2 * n),
    190 - 0.7 * bytes.charCodeAt(2 * n + 1),
  ]);
  const svg = add(document.createDocumentFragment(), "svg", { viewBox: "0 0 560 220", role: "img" });
  add(svg, "path", { d: "M64 6V196H535", class: "axis" });
  for (const [cx, cy] of points.slice(corners)) add(svg, "circle", { cx, cy, r: 2.5 });
  add(svg, "polyline", { points: points.slice(0, corners).join(" ") });
  for (const [key, x, y] of [["top", 58, 16], ["bottom", 58, 194], ["left", 100, 212], ["right", 535, 212]]) {
    add(svg, "text", { x, y, "text-anchor": "end" }, number(columns[key][zone]));
  }
  add(svg, "text", { x: 300, y: 212, "text-anchor": "middle" }, "predicted loss (dots: observed loss; line: payout)");
  return svg;
}

function addRow(body, zone) {
  const row = body.insertRow();
  const cell = (text, className = "") => Object.assign(row.insertCell(), { textContent: text, className });
  const opener = cell("", "text").appendChild(document.createElement("button"));
  opener.textContent = columns.zone[zone];
  cell(inWords(zone), "text");
  cell(number(columns.quoted[zone]));
  const fall = cell(percent(columns.fall[zone]));
  if (columns.low && columns.low[zone] !== null) {
    const interval = fall.appendChild(document.createElement("small"));
    interval.textContent = ` ${percent(columns.low[zone])} to ${percent(columns.high[zone])}`;
  }
  cell(columns.verdict[zone], `text ${columns.verdict[zone]}`);
  opener.onclick = () => {
    if (row.nextSibling?.className === "drawing") return row.nextSibling.remove();
    const below = Object.assign(body.insertRow(row.sectionRowIndex + 1), { className: "drawing" });
    Object.assign(below.insertCell(), { colSpan: row.cells.length, className: "text" }).append(drawing(zone));
  };
}

function show(start) {
  const wanted = folded(search.value.trim());
  const found = order.filter((zone) => names[zone].includes(wanted) || columns.verdict[zone] === wanted);
  const body = document.querySelector("#zones tbody");
  const last = Math.min(start + PAGE, found.length);
  first = start;
  body.replaceChildren();
  for (const zone of found.slice(first, last)) addRow(body, zone);
  count.textContent = found.length ? `${first + 1}–${last} of ${found.length.toLocaleString("en")}` : "No zone matches";
  previous.disabled = first === 0;
  next.disabled = last === found.length;
}

for (const button of document.querySelectorAll("#zones th button")) {
  button.onclick = () => {
    const heading = button.parentNode;
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const values = columns[button.dataset.key];
    const collator = new Intl.Collator("en", { numeric: true });
    const compare = typeof values[0] === "string" ? collator.compare : (a, b) => a - b;
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    order.sort((a, b) => (values[a] === null) - (values[b] === null) || sign * compare(values[a], values[b]));
    show(0);
  };
}
search.oninput = () => show(0);
previous.onclick = () => show(first - PAGE);
next.onclick = () => show(first + PAGE);
show(0);
