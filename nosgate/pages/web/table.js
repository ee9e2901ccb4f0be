// A table that can be sorted, filtered and saved.
//
// A column has a `label` and the `key` of its value. `text` turns that into words, `draw` turns the row into more than
// words, and `saved` gives its value in a file. A `minor` column is hidden on a phone, and `isNumber` is set to the right.
import { csvCell, number } from "./format.js";
import { html, useMemo, useState } from "./ui.js";

const FIRST_ROWS = 15;
const MORE_ROWS = 200;
const SHORT_LETTERS = 18; // a time or an IPv4 address, which must not be broken
const NATURAL_ORDER = new Intl.Collator(undefined, { numeric: true });

function textOf(column, row) {
  const value = row[column.key];
  return value === null || value === undefined ? "" : (column.text ?? String)(value, row);
}

function compare(one, other) {
  return typeof one === "string" || typeof other === "string"
    ? NATURAL_ORDER.compare(one ?? "", other ?? "")
    : (one ?? -1) - (other ?? -1);
}

function save(name, columns, rows) {
  const cells = (row) => columns.map((column) => (column.saved ?? ((value) => value))(row[column.key]));
  const lines = [columns.map((column) => column.key), ...rows.map(cells)].map((line) => line.map(csvCell).join(","));
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([`${lines.join("\n")}\n`], { type: "text/csv" }));
  link.download = `${name}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export function Table({ name, columns, rows, children }) {
  const [filter, setFilter] = useState("");
  const [order, setOrder] = useState({});
  const [most, setMost] = useState(FIRST_ROWS);
  const chosen = useMemo(() => {
    const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
    const matches = (row) => {
      const text = columns.map((column) => textOf(column, row)).join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    };
    const kept = words.length ? rows.filter(matches) : [...rows];
    return order.key ? kept.sort((one, other) => order.sign * compare(one[order.key], other[order.key])) : kept;
  }, [rows, filter, order]);

  const classOf = (column) => `${column.isNumber ? "number" : ""} ${column.minor ? "minor" : ""}`;
  const heading = (column) => {
    const isChosen = order.key === column.key;
    const sign = isChosen ? -order.sign : column.isNumber ? -1 : 1;
    const sorted = isChosen ? (order.sign > 0 ? "ascending" : "descending") : undefined;
    return html`<th scope="col" class=${classOf(column)} aria-sort=${sorted}>
      <button onClick=${() => setOrder({ key: column.key, sign })}>${column.label}</button>
    </th>`;
  };
  const cell = (row) => (column) => {
    const text = textOf(column, row);
    const isShort = text.length <= SHORT_LETTERS && !column.draw;
    return html`<td class="${classOf(column)} ${isShort ? "short" : ""}">${column.draw ? column.draw(row) : text || "–"}</td>`;
  };

  return html`<div class="table" role="group" aria-label=${name}>
    <div class="tools">
      <input type="search" placeholder="Filter" aria-label="Filter the ${name}" onInput=${(event) => setFilter(event.target.value)} />
      ${children}
      <button onClick=${() => save(name, columns, chosen)}>Save as CSV</button>
    </div>
    <div class="scroll">
      <table>
        <thead><tr>${columns.map(heading)}</tr></thead>
        <tbody>${chosen.slice(0, most).map((row) => html`<tr>${columns.map(cell(row))}</tr>`)}</tbody>
      </table>
    </div>
    <p class="note" role="status">
      ${chosen.length === 0 && "No rows."}
      ${chosen.length > most && html`<button onClick=${() => setMost(most + MORE_ROWS)}>Show more</button> ${most} of ${number(chosen.length)} rows`}
    </p>
  </div>`;
}
