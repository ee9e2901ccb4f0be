// The views of one alert and of one lead.
import { AlertFacts, DeviceLink, LeadFacts } from "./cards.js";
import { Chart } from "./chart.js";
import { SECOND_US, bytes, duration, number, time } from "./format.js";
import { useData } from "./source.js";
import { Connections, Peers, withEnd, useTimes } from "./traffic.js";
import { Section, html, useMemo } from "./ui.js";

const BASES = {
  own: "It is set well above this device's own record, and never below a fixed minimum.",
  network: "The device was still learning, so the limit comes from the other devices here.",
  any: "That would be too much for any home device.",
};

// A point is the end of its step. Between two that do not touch, nothing was counted.
function stepsOf(curve, opened_us) {
  const [times, counts, limits] = [[], [], []];
  const add = (seconds, count, limit) => {
    times.push(opened_us + seconds * SECOND_US);
    counts.push(count);
    limits.push(limit);
  };
  const margin = Math.max(2 * curve.step_s, (curve.points.at(-1)[0] - curve.points[0][0]) / 10);
  let reached = curve.points[0][0] - curve.step_s - margin;
  for (const [end, count, limit] of curve.points) {
    if (end - curve.step_s - reached >= curve.step_s) add(reached, 0, limit);
    add(times.length && counts.at(-1) ? reached : end - curve.step_s, count, limit);
    reached = end;
  }
  add(reached, null, limits.at(-1));
  add(reached + margin, null, limits.at(-1));
  return { times, counts, limits };
}

function CountChart({ alert, curve }) {
  const { times, counts, limits } = useMemo(() => stepsOf(curve, alert.start_us), [curve]);
  const format = curve.is_bytes ? bytes : number;
  const series = [
    { label: "Count", values: counts, look: "sent" },
    { label: "Limit", values: limits, look: "limit", isLine: true },
  ];
  const isSteep = Math.max(...counts) > 10 * limits[0];
  const wasOverEarly = curve.points.some(([end, count, limit]) => end < 0 && count >= limit);
  return html`<${Chart} title="The count against its limit" times=${times} series=${series} format=${format} isLog=${isSteep} band=${curve.basis === "own" ? curve.record : 0}>
    <p>What is counted: the device ${curve.counts}. The limit is ${format(limits[0])}. ${BASES[curve.basis]}</p>
    ${wasOverEarly && html`<p>The count had passed the limit before, but the rule's other conditions were not met then.</p>`}
  <//>`;
}

function TrafficChart({ timeline, shades, countsCalls }) {
  const times = useTimes(timeline);
  const [key, format] = countsCalls ? ["calls", number] : ["sent_bytes", bytes];
  const series = [
    { label: "This behaviour", values: withEnd(timeline[key]), look: "sent" },
    { label: "Everything else", values: withEnd(timeline[`other_${key}`]), look: "other", isLine: true },
  ];
  const title = `${countsCalls ? "New connections" : "What the device sent"}, in each ${duration(timeline.step_us)}`;
  return html`<${Chart} title=${title} times=${times} series=${series} format=${format} shades=${shades} isLog />`;
}

function Traffic({ detail, shades = [], children }) {
  if (detail.error && !detail.data) return html`<p role="alert">${detail.error.message}</p>`;
  if (detail.data === undefined) return html`<p class="note">Loading…</p>`;
  if (detail.data === null) return html`<p class="note">This page does not hold the evidence for this one. <code>nosgate sql</code> has its connections.</p>`;
  const { timeline, peers, peer_count, connections, connection_count } = detail.data;
  if (!connection_count) return html`${children}<p class="note">The connections of that time are not kept.</p>`;
  const countsCalls = timeline.calls.filter(Boolean).length > 2;
  return html`<${Section} title="Over time">
      ${children}
      <${TrafficChart} timeline=${timeline} shades=${shades} />
      ${countsCalls && html`<${TrafficChart} timeline=${timeline} shades=${shades} countsCalls />`}
    <//>
    <${Section} title="Peers"><${Peers} peers=${peers} count=${peer_count} /><//>
    <${Section} title="Connections"><${Connections} connections=${connections} count=${connection_count} /><//>`;
}

export function AlertView({ alert }) {
  const detail = useData(`alert/${alert.alert_id}`, Math.floor(alert.last_us / (10 * SECOND_US)) + alert.course);
  const curve = detail.data?.curve;
  const more = [
    ["Device", html`<${DeviceLink} of=${alert} />`],
    ["Reported", `${time(alert.start_us)}, ${duration(alert.start_us - alert.began_us)} after ${alert.start === "seen" ? "it began" : "its first traffic here"}.`],
    ["Why that counts", curve?.is_sign && `${curve.why} This rule looks at how steady the contact is, so no count has a limit.`],
  ];
  const shades = [{ from_us: alert.began_us, to_us: alert.last_us, look: "alert" }];
  return html`<h1 tabindex="-1">${alert.label} ${alert.deed}</h1>
    <div class="card ${alert.is_muted ? "" : alert.course}"><${AlertFacts} alert=${alert} more=${more} /></div>
    <${Traffic} detail=${detail} shades=${shades}>${curve?.points.length > 0 && html`<${CountChart} alert=${alert} curve=${curve} />`}<//>`;
}

export function LeadView({ lead }) {
  return html`<h1 tabindex="-1">${lead.label} ${lead.deed}</h1>
    <div class="card ${lead.is_suspect ? "suspect" : ""}"><${LeadFacts} lead=${lead} /></div>
    <${Traffic} detail=${useData(`lead/${lead.key}`, lead.last_us)} />`;
}
