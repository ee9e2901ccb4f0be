// The tables and timelines that the views of an alert, a lead and a device share.
import { bytes, duration, exactTime, isoTime, number, time } from "./format.js";
import { Table } from "./table.js";
import { html, useMemo, useState } from "./ui.js";

const SENT = { label: "Sent", key: "sent_bytes", text: bytes, isNumber: true };
const RECEIVED = { label: "Received", key: "received_bytes", text: bytes, isNumber: true, minor: true };
const PEER_COLUMNS = [
  { label: "Peer", key: "peer" },
  { label: "Known", key: "known" },
  { label: "Services", key: "services", minor: true },
  { label: "Connections", key: "connections", text: number, isNumber: true, minor: true },
  SENT,
  RECEIVED,
  { label: "First seen", key: "first_us", text: time, saved: isoTime, isNumber: true, minor: true },
];
const CONNECTION_COLUMNS = [
  { label: "Began", key: "start_us", text: exactTime, saved: isoTime },
  { label: "Peer", key: "peer_name", draw: (row) => row.peer_name ?? row.peer_ip },
  { label: "Address", key: "peer_ip" },
  { label: "Asked for", key: "dns_query" },
  { label: "Service", key: "service", minor: true },
  { label: "Call", key: "call", minor: true },
  { label: "Lasted", key: "lasted_us", text: duration, isNumber: true, minor: true },
  SENT,
  RECEIVED,
];

// Tables come by column, which packs smaller.
function rowsOf(columns) {
  const keys = Object.keys(columns);
  return (columns[keys[0]] ?? []).map((_, place) => Object.fromEntries(keys.map((key) => [key, columns[key][place]])));
}

function filled(columns, rows) {
  const shown = columns.filter((column) => rows.some((row) => (row[column.key] ?? null) !== null));
  const hasNames = shown.some((column) => column.key === "peer_name" || column.key === "dns_query");
  return shown.map((column) => (column.key === "peer_ip" ? { ...column, minor: hasNames } : column));
}

export function Peers({ peers, count }) {
  const rows = useMemo(() => rowsOf(peers), [peers]);
  return html`<${Table} name="peers" columns=${filled(PEER_COLUMNS, rows)} rows=${rows} />
    ${count > rows.length && html`<p class="note">These are the first ${rows.length} of ${number(count)} peers.</p>`}`;
}

export function Connections({ connections, count }) {
  const [showsOthers, setShowsOthers] = useState(false);
  const all = useMemo(() => rowsOf(connections), [connections]);
  const own = useMemo(() => all.filter((row) => row.is_own), [all]);
  return html`<${Table} name="connections" columns=${filled(CONNECTION_COLUMNS, showsOthers ? all : own)} rows=${showsOthers ? all : own}>
      ${all.length > own.length &&
      html`<label><input type="checkbox" onChange=${(event) => setShowsOthers(event.target.checked)} /> Add some of its other connections of that time</label>`}
    <//>
    ${count > own.length &&
    html`<p class="note">This page holds ${number(own.length)} of the ${number(count)} connections, spread evenly over the time. The table <code>connections</code> of <code>nosgate sql</code> has them all.</p>`}`;
}

// One more time than steps, so that the last step has its width.
export function useTimes(timeline) {
  return useMemo(
    () => Array.from({ length: timeline.sent_bytes.length + 1 }, (_, step) => timeline.start_us + step * timeline.step_us),
    [timeline],
  );
}

export const closed = (values) => [...values, values.at(-1)];
