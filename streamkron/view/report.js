"use strict";
const PAGE = 50;
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("rows").textContent);
const all = data.rows.map((cells, i) => ({ cells, flags: data.flags[i], text: cells.join(" ").toLowerCase() }));
const collator = new Intl.Collator(undefined, { numeric: true });
const table = element("quality");
const header = table.createTHead().insertRow();
const body = table.createTBody();
let first = 0;

function draw() {
  const wanted = element("search").value.toLowerCase();
  const rows = all.filter((row) => row.text.includes(wanted) && (row.flags.length || !element("flagged").checked));
  body.replaceChildren();
  for (const row of rows.slice(first, first + PAGE)) {
    const line = body.insertRow();
    row.cells.forEach((value, column) => {
      const cell = line.insertCell();
      cell.textContent = value;
      cell.classList.toggle("outlier", row.flags.includes(column));
    });
  }
  const last = Math.min(first + PAGE, rows.length);
  element("range").textContent = rows.length ? `${first + 1} to ${last} of ${rows.length}` : "no match";
  element("previous").disabled = first === 0;
  element("next").disabled = last === rows.length;
}

function show(from) {
  first = from;
  draw();
}

function compare(a, b) {
  return typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b);
}

data.columns.forEach((name, column) => {
  const cell = header.appendChild(document.createElement("th"));
  const button = cell.appendChild(document.createElement("button"));
  button.textContent = name;
  button.addEventListener("click", () => {
    const sign = cell.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.children) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    all.sort((a, b) => sign * compare(a.cells[column], b.cells[column]));
    show(0);
  });
});
element("search").addEventListener("input", () => show(0));
element("flagged").addEventListener("change", () => show(0));
element("previous").addEventListener("click", () => show(first - PAGE));
element("next").addEventListener("click", () => show(first + PAGE));
draw();
