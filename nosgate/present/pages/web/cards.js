// A case, an alert, a lead and a device's status, worded the same wherever they appear.
import { AlertActions } from "./actions.js";
import { counted, duration, time } from "./format.js";
import { IS_CONSOLE } from "./source.js";
import { Badge, Facts, Few, Section, html, linkTo, withCode } from "./ui.js";

const COURSES = {
  running: ["bad", "Still going on"],
  cut: ["bad", "Still going on when the traffic ended"],
  ended: ["plain", "Ended"],
};
const STARTS = {
  "under way": "Already under way when the recording began",
  "after a gap": "Already under way when the recording resumed",
  unknown: "Already under way when the days that were looked over began",
};
const MOST_DEEDS = 3;
const FIRST_CHAPTERS = 12;
// Of several, a case shows the first in this order.
const RESPONSES = {
  slowing: (what) => `It is slowing ${what} down while this lasts. Nothing is blocked.`,
  recording: (what) => `Nothing, since this is a recording. On a gateway it would have slowed ${what} down, without blocking it.`,
  slowed: (what) => `It slowed ${what} down, and has stopped doing so.`,
  refused: (what) => `It could not slow ${what} down.`,
  muted: () => "Nothing, since you had muted this.",
  reported: () => "It only reported this. Slowing a device down needs `nosgate watch --enforce` on the gateway.",
  listed: () => "It only reported this. A match with a list slows nothing down.",
};
export const STATES = {
  judged: ["good", "No alert", "It was judged against its own habits."],
  learning: ["warn", "Still learning", "It has too little history, so only a scan, a flood, password guessing or a DNS tunnel could raise an alert."],
  silent: ["warn", "Not judged", "It sent nothing after it had learnt, so there was nothing to judge."],
  passive: ["plain", "Makes no calls", "It only answers or broadcasts, as a router does, and nosgate judges only the calls that a device makes."],
  allowed: ["plain", "Not judged: allowed", "The setting network.allow spares it."],
};

export function statusOf(device) {
  if (device.alerts) return ["bad", counted(device.alerts, "alert")];
  if (device.suspects) return ["warn", counted(device.suspects, "suspect")];
  return device.has_muted_alerts ? ["plain", "Only muted alerts"] : STATES[device.state];
}

export function Status({ device }) {
  const [tone, text] = statusOf(device);
  return html`<${Badge} tone=${tone}>${text}<//>`;
}

export const DeviceLink = ({ of }) => (of.device ? html`<a href=${linkTo("device", of.device)}>${of.label}</a>` : of.label);

// A chapter of a case is an alert, a suspect, or a prelude: a login or a download shortly before.
function When({ chapter, isBrief }) {
  const [tone, course] = COURSES[chapter.course];
  const [from, length] = [time(chapter.began_us), duration(chapter.last_us - chapter.began_us)];
  const begins = STARTS[chapter.start] ? `${STARTS[chapter.start]}. Seen from ${from}` : `From ${from}`;
  const hasEnded = chapter.course === "ended";
  const shownTone = chapter.is_muted ? "plain" : chapter.what === "suspect" && !hasEnded ? "warn" : tone;
  return html`${begins}, for ${length}${hasEnded ? "" : " so far"}.${" "}
    ${!(isBrief && hasEnded) && html`<${Badge} tone=${shownTone}>${course}<//>`} ${chapter.is_muted && html`<${Badge} tone="plain">Muted<//>`}`;
}

const responseOf = (alert) => withCode(RESPONSES[alert.response](alert.level === "flow" ? "this connection" : "the device"));

export function AlertFacts({ alert, more = [] }) {
  const pairs = [
    ["When", html`<${When} chapter=${alert} />`],
    ["What it did", alert.reason],
    ["What nosgate did", responseOf(alert)],
    ["What to do", !alert.is_muted && alert.advice],
    ...more,
  ];
  return html`<${Facts} pairs=${pairs} />${IS_CONSOLE && html`<${AlertActions} alert=${alert} />`}`;
}

export function LeadFacts({ lead }) {
  const pairs = [
    ["What stands out", `${lead.reason}.`],
    ["When", lead.is_suspect ? html`<${When} chapter=${lead} />` : `Seen from ${time(lead.began_us)} to ${time(lead.last_us)}.`],
    ["Device", html`<${DeviceLink} of=${lead} />`],
    ["What to do", lead.advice],
  ];
  return html`<${Facts} pairs=${pairs} />${IS_CONSOLE && lead.mute && html`<${AlertActions} alert=${lead} />`}`;
}

const isAlert = (chapter) => chapter.what === "alert";
const linkOf = (member) => (isAlert(member) ? linkTo("alert", member.alert_id) : linkTo("lead", member.key));
const Evidence = ({ of }) => html`<a href=${linkOf(of)}>See the ${isAlert(of) ? "evidence" : "traffic"}</a>`;
const ToDevice = ({ of }) => of.device && html`<a href=${linkTo("device", of.device)}>See the device</a>`;

// The page's cases, or those of one device. What is muted stands apart from the rest of its case.
export function casesOf(page, device) {
  const cases = new Map();
  const keyOf = (chapter) => `${chapter.case_id} ${Boolean(chapter.is_muted)}`;
  for (const member of [...page.alerts, ...page.suspects].filter((each) => !device || each.device === device)) {
    if (!cases.has(keyOf(member))) cases.set(keyOf(member), []);
    cases.get(keyOf(member)).push(member);
  }
  for (const prelude of page.preludes) cases.get(keyOf(prelude))?.push(prelude);
  return [...cases].map(([key, chapters]) => {
    const members = chapters.sort((a, b) => a.began_us - b.began_us).filter((each) => each.what !== "prelude");
    const [alerts, suspects] = [members.filter(isAlert), members.filter((each) => !isAlert(each))];
    const group = members.some((each) => each.group === "recent") ? "recent" : members[0].group;
    return { key, chapters, members, alerts, suspects, group };
  });
}

// Who did what, in order. The first suspect of a kind stands for the others.
export function titleOf({ members, suspects }) {
  const deeds = [...new Set(members.filter((each) => isAlert(each) || each === suspects.find((other) => other.kind === each.kind)).map((each) => each.deed))];
  const named = deeds.length > MOST_DEEDS ? [...deeds.slice(0, MOST_DEEDS), "more"] : deeds;
  return `${members.at(-1).label} ${[named.slice(0, -1).join(", "), named.at(-1)].filter(Boolean).join(" and ")}`;
}

const MARKS = { prelude: ["plain", "Before it"], suspect: ["warn", "Suspect"], alert: ["bad", "Alert"] };

function drawChapter(chapter) {
  const [tone, mark] = MARKS[chapter.what];
  const actions = IS_CONSOLE && chapter.what !== "prelude" && html`<${AlertActions} alert=${chapter} />`;
  return html`<li key=${chapter.alert_id ?? chapter.key ?? chapter.reason}>
    <p class="note"><${Badge} tone=${chapter.is_muted ? "plain" : tone}>${mark}<//> <${When} chapter=${chapter} isBrief /></p>
    <p>${chapter.reason}${isAlert(chapter) ? "" : "."} ${chapter.what !== "prelude" && html`<${Evidence} of=${chapter} />`}</p>
    ${chapter.response === "slowing" ? actions : actions && html`<details><summary>${chapter.mute_id === null ? "Mute this step" : "Its mute"}</summary>${actions}</details>`}
  </li>`;
}

function Story({ chapters, members, alerts, suspects }) {
  const gravest = alerts.find((each) => each.is_harm) ?? alerts.find((each) => each.level !== "none") ?? suspects[0] ?? alerts[0];
  const answered = Object.keys(RESPONSES).map((response) => alerts.find((each) => each.response === response)).find(Boolean);
  const whole = {
    ...members[0],
    what: gravest.what,
    last_us: Math.max(...members.map((each) => each.last_us)),
    course: Object.keys(COURSES).find((course) => members.some((each) => each.course === course)),
  };
  const size = [alerts.length && counted(alerts.length, "alert"), suspects.length && counted(suspects.length, "suspect")];
  const caveat = chapters.length > members.length ? " What came before it is close in time, and may have nothing to do with it." : "";
  const pairs = [
    ["When", html`<${When} chapter=${whole} />`],
    ["What nosgate did", answered && responseOf(answered)],
    ["What to do", !gravest.is_muted && gravest.advice],
    [`Case ${gravest.case_id}`, `${size.filter(Boolean).join(" and ")}, in this order.${caveat}`],
  ];
  return html`<${Facts} pairs=${pairs} />
    <${Few} tag="ol" listClass="story" items=${chapters} first=${FIRST_CHAPTERS} noun="steps" draw=${drawChapter} />
    <p><${ToDevice} of=${gravest} /></p>`;
}

export function drawCase(own) {
  const [first] = own.members;
  const goesOn = own.alerts.length && own.members.some((each) => each.course !== "ended");
  const look = first.is_muted ? "" : goesOn ? "running" : own.suspects.length ? "suspect" : "";
  if (own.chapters.length > 1) return html`<article key=${own.key} class="card ${look}"><h3>${titleOf(own)}</h3><${Story} ...${own} /></article>`;
  return html`<article key=${own.key} class="card ${look}">
    <h3><a href=${linkOf(first)}>${titleOf(own)}</a></h3>
    ${isAlert(first) ? html`<${AlertFacts} alert=${first} />` : html`<${LeadFacts} lead=${first} />`}
    <p><${Evidence} of=${first} />${isAlert(first) && first.device && html` · <${ToDevice} of=${first} />`}</p>
  </article>`;
}

export function Cases({ title, note, cases, first }) {
  if (!cases.length) return null;
  return html`<${Section} title=${title} note=${note}><${Few} items=${cases} first=${first} noun="cases" draw=${drawCase} /><//>`;
}

export const drawLead = (lead) =>
  html`<li>${lead.device_name && `${lead.device_name}: `}${lead.reason}. <a href=${linkTo("lead", lead.key)}>See the traffic</a></li>`;

export const drawNotice = (notice) =>
  html`<li><span class="note">${time(notice.start_us)}</span> ${notice.device_name && `${notice.device_name}: `}${notice.reason}.</li>`;
