// The view of one device: its timeline, its peers and its history.
import { DeviceActions } from "./actions.js";
import { Cases, STATES, Status, casesOf, drawCase, drawLead, drawNotice } from "./cards.js";
import { Chart } from "./chart.js";
import { SECOND_US, bytes, duration, number, time } from "./format.js";
import { IS_CONSOLE, useData } from "./source.js";
import { Peers, withEnd, useTimes } from "./traffic.js";
import { Facts, Few, Section, html, withCode } from "./ui.js";

const RELOAD_EVERY_US = 60 * SECOND_US; // of traffic, in the console

function shadesOf(page, device) {
  const own = (rows) => rows.filter((row) => row.device === device.device);
  const learns_from_us = device.relearnt_us ?? device.first_us;
  const learnt_us = device.judged_from_us ?? (device.state === "learning" ? page.last_us : null);
  return [
    ...(learnt_us > learns_from_us ? [{ from_us: learns_from_us, to_us: learnt_us, look: "learning" }] : []),
    ...page.gaps.map((gap) => ({ from_us: gap.start_us, to_us: gap.end_us, look: "gap" })),
    ...own(page.incidents).map((each) => ({ from_us: each.start_us, to_us: each.end_us, look: "label" })),
    ...own(page.alerts).map((alert) => ({ from_us: alert.began_us, to_us: alert.last_us, look: "alert" })),
  ];
}

function Timeline({ timeline, usual, shades }) {
  const times = useTimes(timeline);
  const step = duration(timeline.step_us);
  const sizes = [
    { label: "Sent", values: withEnd(timeline.sent_bytes), look: "sent" },
    { label: "Received", values: withEnd(timeline.received_bytes), look: "other", isLine: true },
  ];
  const calls = [{ label: "New connections", values: withEnd(timeline.calls), look: "sent" }];
  return html`<${Chart} title="Traffic in each ${step}" times=${times} series=${sizes} format=${bytes} shades=${shades} band=${usual?.sent_bytes} isLog>
      ${usual && html`<p>Green reaches up to the most that it sent ${usual.is_of_learning ? "while it learnt" : "in the time that is kept"}, leaving out alerts and labelled incidents.</p>`}
    <//>
    <${Chart} title="Connections that it opened in each ${step}" times=${times} series=${calls} format=${number} shades=${shades} band=${usual?.calls} isLog />`;
}

function profileFacts(device) {
  if (!device.taken_for) return [];
  const origin = device.is_profile_given ? "This was set by hand." : `Its traffic suggests this${device.state === "learning" ? " so far" : ""}.`;
  const correction = IS_CONSOLE ? "" : ` To correct it, give \`--set alerts.profiles=${device.mac ?? device.device_ip}=PROFILE\`.`;
  return [
    ["Profile", html`<b>${device.profile}</b>. ${device.profile_means} ${origin}${withCode(correction)}`],
    ["Not judged", device.not_judged],
  ];
}

export function DeviceView({ page, device }) {
  const { data, error } = useData(`device/${device.device}`, `${device.state} ${Math.floor(device.last_us / RELOAD_EVERY_US)}`);
  const [alerts, leads, notices] = [page.alerts, page.leads, page.notices].map((rows) => rows.filter((row) => row.device === device.device));
  const cases = casesOf(page, device.device);
  const sum = (key) => bytes(data.timeline[key].reduce((total, value) => total + value, 0));
  const judged = device.judged_s ? ` That was for ${duration(device.judged_s * SECOND_US)}, from ${time(device.judged_from_us)} on.` : "";
  const learns = device.state === "learning" && device.learns_until_us ? ` It learns until ${time(device.learns_until_us)}.` : "";
  const isCut = page.alert_count > page.alerts.length || page.notice_count > page.notices.length;
  const emptyNote = alerts.length + notices.length ? "" : "It has no alert and no notice.";
  const historyNote = isCut ? "This page does not hold every alert and notice. `nosgate sql` has them all." : emptyNote;
  const pairs = [
    ["Status", html`<${Status} device=${device} /> ${STATES[device.state][2]}${judged}${learns}`],
    ...profileFacts(device),
    ["Address", device.device_ip],
    ["MAC address", device.mac],
    ["Vendor", device.vendor],
    ["Seen", `From ${time(device.first_us)} to ${time(device.last_us)}.`],
    ["Traffic", data?.timeline && `It sent ${sum("sent_bytes")} and received ${sum("received_bytes")}${IS_CONSOLE ? " in the time that is kept" : ""}.`],
  ];
  return html`<h1 tabindex="-1">${device.label}</h1>
    <div class="card"><${Facts} pairs=${pairs} />${IS_CONSOLE && html`<${DeviceActions} device=${device} />`}</div>
    <${Cases} title="Suspects" cases=${cases.filter((each) => !each.alerts.length)} first=${3} />
    ${error && !data && html`<p role="alert">${error.message}</p>`}
    ${data === undefined && !error && html`<p class="note">Loading…</p>`}
    ${data !== undefined && !data?.timeline && html`<p class="note">This page holds none of its connections.</p>`}
    ${data?.timeline &&
    html`<${Section} title="Timeline"><${Timeline} timeline=${data.timeline} usual=${data.usual} shades=${shadesOf(page, device)} /><//>
      <${Section} title="Peers" note="Those that it is in touch with most steadily come first.">
        <${Peers} peers=${data.peers} count=${data.peer_count} />
      <//>`}
    <${Section} title="History" note=${historyNote}>
      <${Few} items=${cases.filter((each) => each.alerts.length)} first=${5} noun="cases" draw=${drawCase} />
      <${Few} tag="ul" listClass="rows" items=${notices} first=${5} noun="notices" draw=${drawNotice} />
    <//>
    ${leads.length > 0 &&
    html`<${Section} title="Leads" note="They are no alerts, and most are harmless.">
      <${Few} tag="ul" listClass="rows" items=${leads} first=${3} noun="leads" draw=${drawLead} />
    <//>`}`;
}
