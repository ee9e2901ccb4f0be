// A table that can be sorted, filtered and saved.
//
// A column has a `label` and the `key` of its value. `text` turns that into words, `draw` turns the row into more than
// words, and one that `isTime` is saved in UTC. A `minor` column is hidden on a phone, and one that `isNumber` is set to the
// right. A column that is empty in every row is left out.
import { csvCell, isoTime, number } from "./format.js";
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
  const cells = (row) => columns.map((column) => (column.isTime ? isoTime(row[column.key]) : row[column.key]));
  const headings = columns.map((column) => (column.isTime ? column.key.replace(/_us$/, "_utc") : column.key));
  const lines = [headings, ...rows.map(cells)].map((line) => line.map(csvCell).join(","));
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([`${lines.join("\n")}\n`], { type: "text/csv" }));
  link.download = `${[...location.hash.split("/").slice(1, 3), name].filter(Boolean).join("-").replace(/%..|[^\w.-]/g, "_")}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export function Table({ name, columns: offered, rows, children }) {
  const columns = offered.filter((column) => !rows.length || rows.some((row) => (row[column.key] ?? null) !== null));
  const [filter, setFilter] = useState("");
  const [order, setOrder] = useState({});
  const [most, setMost] = useState(FIRST_ROWS);
  const chosen = useMemo(() => {
    const phrases = filter.toLowerCase().split(/,\s+/).map((phrase) => phrase.trim()).filter(Boolean);
    const matches = (row) => {
      const text = columns.map((column) => textOf(column, row)).join("\n").toLowerCase();
      return phrases.every((phrase) => text.includes(phrase));
    };
    const kept = phrases.length ? rows.filter(matches) : [...rows];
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
      ${columns.some((column) => column.minor) && html`<span class="on-phone">A wider screen, or the saved file, has more columns. </span>`}
      ${chosen.length === 0 && "No rows."}
      ${chosen.length > most && html`<button onClick=${() => setMost(most + MORE_ROWS)}>Show more</button> ${most} of ${number(chosen.length)} rows`}
    </p>
  </div>`;
}
