// What an owner can change from the console. A report shows none of these.
import { change, useData } from "./source.js";
import { html, useState } from "./ui.js";

const DURATIONS = { "1d": "for a day", "2h": "for 2 hours", "7d": "for a week", "": "until I take it back" };

// A form that sends its own fields and the `fixed` ones. The outcome is told by `Outcome`, since the form may be gone by then.
function Action({ action, fixed, button, children }) {
  const [isBusy, setBusy] = useState(false);
  const submit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    setBusy(true);
    const fields = { ...fixed, ...Object.fromEntries(new FormData(event.target)) };
    const detail = await change(action, fields).catch((error) => ({ text: error.message, hasFailed: true }));
    setBusy(false);
    dispatchEvent(new CustomEvent("outcome", { detail }));
  };
  return html`<form class="action" onSubmit=${submit}>${children}<button>${button}</button></form>`;
}

const HowLong = () =>
  html`<select name="duration" aria-label="How long to mute it">
    ${Object.entries(DURATIONS).map(([value, label]) => html`<option value=${value}>${label}</option>`)}
  </select>`;

export const Unmute = ({ muteId, button = "Unmute" }) => html`<${Action} action="unmute" fixed=${{ mute_id: muteId }} button=${button} />`;

export function AlertActions({ alert }) {
  return html`<div class="actions">
    ${alert.mute_id !== null && html`<${Unmute} muteId=${alert.mute_id} />`}
    ${alert.mute_id === null && alert.mute &&
    html`<${Action} action="mute" fixed=${alert.mute} button="Mute">
      <span>If you know that this is fine, mute it${alert.mute.peer && ` for ${alert.mute.peer}`}:</span><${HowLong} />
    <//>`}
    ${alert.response === "slowing" &&
    html`<${Action} action="lift" fixed=${{ alert_id: alert.alert_id }} button="Stop slowing it down" />`}
  </div>`;
}

// It shows what a profile means before that is saved.
function ProfileAction({ device }) {
  const profiles = useData("profiles").data ?? {};
  const [chosen, setChosen] = useState(device.is_profile_given ? device.profile : "auto");
  const about = profiles[chosen];
  return html`<${Action} action="profile" fixed=${{ device: device.device }} button="Save profile">
      <label>Profile${" "}
        <select name="profile" value=${chosen} onChange=${(event) => setChosen(event.target.value)}>
          <option value="auto">as its traffic suggests</option>
          ${Object.keys(profiles).map((name) => html`<option value=${name}>${name}</option>`)}
        </select>
      </label>
    <//>
    ${about && chosen !== device.profile && html`<p class="note">${about}</p>`}`;
}

export function DeviceActions({ device }) {
  const fixed = { device: device.device };
  return html`<div class="actions stacked">
    <${Action} action="name" fixed=${fixed} button="Save name">
      <label>Name <input name="name" maxlength="60" defaultValue=${device.device_name ?? ""} /></label>
    <//>
    <${ProfileAction} device=${device} />
    <details>
      <summary>It has changed for good, as after an update</summary>
      <p>nosgate then forgets its habits and learns them afresh. Whatever it does while it learns will count as normal, and
        it may go on doing what it was reported for. This cannot be taken back.</p>
      <${Action} action="relearn" fixed=${fixed} button="Relearn this device">
        <label><input type="checkbox" required /> I am sure that it is not infected</label>
      <//>
    </details>
    <details>
      <summary>Whatever it does is fine</summary>
      <${Action} action="mute" fixed=${fixed} button="Mute this device"><span>Mute all its alerts</span><${HowLong} /><//>
    </details>
  </div>`;
}
