// The first view: the answer, what it is worth, and then everything else.
import { Unmute } from "./actions.js";
import { Cases, DeviceLink, Status, casesOf, drawLead, drawNotice, statusOf, titleOf } from "./cards.js";
import { bytes, counted, duration, number, time } from "./format.js";
import { IS_CONSOLE } from "./source.js";
import { Table } from "./table.js";
import { Badge, Facts, Few, Section, html, linkTo, useMemo, withCode } from "./ui.js";

const MOST_NAMED = 6;
const NOT_JUDGED = {
  learning: "Still learning",
  silent: "Silent after learning",
  passive: "Making no calls",
  allowed: "Spared by your settings",
};
const WHY_NOT = {
  learning: "Only scans, floods, password guessing and DNS tunnels could be found there.",
  passive: "Such a device only answers or broadcasts, as a router does.",
};

function Named({ devices }) {
  const links = devices.slice(0, MOST_NAMED).map((device, place) => html`${place ? ", " : ""}<${DeviceLink} of=${device} />`);
  return html`${links}${devices.length > MOST_NAMED && ` and ${number(devices.length - MOST_NAMED)} more`}.`;
}

function WhatWasJudged({ page }) {
  const inState = (state) => page.devices.filter((device) => device.state === state);
  const judged = inState("judged");
  const from_us = Math.min(...judged.map((device) => device.judged_from_us));
  const missing_us = page.gaps.reduce((sum, gap) => sum + gap.end_us - gap.start_us, 0);
  const pairs = [
    ["Traffic", page.last_us && `From ${time(page.first_us)} to ${time(page.last_us)}.`],
    [
      "Judged",
      judged.length
        ? html`${counted(judged.length, "device")} against ${judged.length > 1 ? "their" : "its"} own habits, from ${time(from_us)} on: <${Named} devices=${judged} />`
        : "No device was judged against its own habits.",
    ],
    ...Object.entries(NOT_JUDGED).map(([state, label]) => [
      label,
      inState(state).length && html`<${Named} devices=${inState(state)} /> ${WHY_NOT[state]}`,
    ]),
    ["Time not judged", missing_us && `${duration(missing_us)} in ${counted(page.gaps.length, "gap")} without any traffic.`],
    ...Object.entries(page.facts).map(([label, text]) => [label, text && withCode(text)]),
  ];
  return html`<${Section} title="What was judged"><${Facts} pairs=${pairs} /><//>`;
}

function Incidents({ incidents }) {
  const draw = (incident) => html`<li>
    <${Badge} tone=${incident.alert_id === null ? "bad" : "good"}>${incident.alert_id === null ? "Missed" : "Found"}<//>${" "}
    <${DeviceLink} of=${incident} />, from ${time(incident.start_us)} for ${duration(incident.end_us - incident.start_us)}.${" "}
    ${incident.alert_id !== null && html`It was first reported ${duration(incident.reported_us - incident.start_us)} after its start. <a href=${linkTo("alert", incident.alert_id)}>See that alert</a>`}
  </li>`;
  return html`<${Section} title="Labelled incidents" note="These come from the labels that were given with the traffic.">
    <${Few} tag="ul" listClass="rows" items=${incidents} first=${10} noun="incidents" draw=${draw} />
  <//>`;
}

const DEVICE_COLUMNS = [
  { label: "Device", key: "label", draw: (device) => html`<${DeviceLink} of=${device} />` },
  { label: "Status", key: "status", draw: (device) => html`<${Status} device=${device} />` },
  { label: "Profile", key: "taken_for" },
  { label: "Vendor", key: "vendor", minor: true },
  { label: "Judged for", key: "judged_s", text: (s) => (s ? duration(s * 1e6) : ""), isNumber: true, minor: true },
  { label: "Sent", key: "sent_bytes", text: bytes, isNumber: true },
  { label: "Received", key: "received_bytes", text: bytes, isNumber: true, minor: true },
  { label: "Last seen", key: "last_us", text: time, isTime: true, isNumber: true, minor: true },
];

function Devices({ devices }) {
  const rows = useMemo(() => devices.map((device) => ({ ...device, status: statusOf(device)[1] })), [devices]);
  return html`<${Section} title="Devices"><${Table} name="devices" columns=${DEVICE_COLUMNS} rows=${rows} /><//>`;
}

function Mutes({ mutes }) {
  const draw = (mute) => html`<li key=${mute.mute_id} class="with-action">
    <span>Muted: ${mute.text}, ${mute.until_us ? `until ${time(mute.until_us)}` : "until you take it back"}.</span>
    <${Unmute} muteId=${mute.mute_id} />
  </li>`;
  return html`<${Section} title="Mutes" note="What you have said is fine.">
    <${Few} tag="ul" listClass="rows" items=${mutes} first=${10} noun="mutes" draw=${draw} />
  <//>`;
}

const milliseconds = (value) => `${value.toLocaleString("en-US", { maximumFractionDigits: value < 100 ? 2 : 0 })} ms`;
const QUEUE_COLUMNS = [
  { label: "Queue", key: "queue" },
  { label: "Packets", key: "packets" },
  { label: "Mean wait", key: "mean_ms", text: milliseconds, isNumber: true, minor: true },
  { label: "99% wait less than", key: "p99_ms", text: milliseconds, isNumber: true, minor: true },
  { label: "99.9% wait less than", key: "p999_ms", text: milliseconds, isNumber: true },
  { label: "Lost", key: "loss_rate", text: (share) => `${(100 * share).toFixed(2)}%`, isNumber: true },
];

function Background({ page }) {
  return html`<${Section} title="Background">
    ${page.queues &&
    html`<details>
      <summary>How slowing devices down would change the delay</summary>
      ${page.queues.notes.map((note) => html`<p>${note}</p>`)}
      <${Table} name="queues" columns=${QUEUE_COLUMNS} rows=${page.queues.rows} />
    </details>`}
    <details>
      <summary>What was assumed</summary>
      <ul>${page.assumptions.map((each) => html`<li>${withCode(each)}</li>`)}</ul>
    </details>
  <//>`;
}

function cutNote(listed, count, table) {
  return count > listed.length ? `This page lists ${number(listed.length)} of ${number(count)} ${table}, and \`nosgate sql\` has them all.` : "";
}

export function Overview({ page }) {
  const cases = casesOf(page);
  const inGroup = (group) => cases.filter((each) => each.group === group && each.alerts.length);
  const groups = inGroup("recent");
  const drawDeed = (each) => html`<li>${titleOf(each)}, seen from ${time(each.members[0].began_us)}.</li>`;
  const drawWarning = (warning) => html`<li>${withCode(warning)}</li>`;
  return html`<header class="answer ${page.tone}" aria-live="polite">
      <h1 tabindex="-1">${page.headline}</h1>
      ${groups.length > 2 && html`<${Few} tag="ul" listClass="deeds" items=${groups} first=${5} noun="lines" draw=${drawDeed} />`}
      <p>${page.summary} ${IS_CONSOLE && page.last_us && `The last traffic came at ${time(page.last_us)}.`}</p>
      ${page.warnings.length > 0 &&
      html`<${Few} tag="ul" listClass="warnings" items=${page.warnings} first=${4} noun="warnings" draw=${drawWarning} />`}
    </header>
    <${Cases} title=${IS_CONSOLE ? "Alerts of the last day" : "Alerts"} note=${cutNote(page.alerts, page.alert_count, "alerts")} cases=${groups} first=${5} />
    <${Cases} title="Suspects" note="Several signs of an infection come together here. nosgate slows nothing down for that." cases=${cases.filter((each) => !each.alerts.length)} first=${3} />
    ${page.incidents.length > 0 && html`<${Incidents} incidents=${page.incidents} />`}
    <${WhatWasJudged} page=${page} />
    ${page.leads.length > 0 &&
    html`<${Section} title="Leads" note="The steady contacts that most deserve a look. They are no alerts, and most are harmless. ${cutNote(page.leads, page.lead_count, "leads")}">
      <${Few} tag="ol" listClass="rows" items=${page.leads} first=${3} noun="leads" draw=${drawLead} />
    <//>`}
    ${page.notices.length > 0 &&
    html`<${Section} title="Notices" note="Changes in the network. They are no alerts. ${cutNote(page.notices, page.notice_count, "notices")}">
      <${Few} tag="ul" listClass="rows" items=${page.notices} first=${5} noun="notices" draw=${drawNotice} />
    <//>`}
    ${page.devices.length > 0 && html`<${Devices} devices=${page.devices} />`}
    ${page.mutes.length > 0 && html`<${Mutes} mutes=${page.mutes} />`}
    <${Cases} title="Earlier alerts" cases=${inGroup("earlier")} first=${2} />
    <${Cases} title="Muted alerts" cases=${inGroup("muted")} first=${1} />
    <${Background} page=${page} />`;
}
