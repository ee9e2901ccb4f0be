// Where the data comes from: packed into the file of a report, or from the console's server.
import { useEffect, useRef, useState } from "./ui.js";

export const IS_CONSOLE = !document.getElementById("data:overview");
const ASK_EVERY_MS = 2000;
const OVERDUE_MS = 5000; // a server that has hung gives no error, so the page stops trusting its last answer by itself
const GIVE_UP_MS = 60000; // then it asks anew, since a dead connection may never end. A slow machine has time to answer.

async function unpacked(key) {
  const holder = document.getElementById(`data:${key}`);
  if (!holder) return null;
  const packed = Uint8Array.from(atob(holder.textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function asked(path, options) {
  // From the origin, since `fetch` refuses an address that was opened with a password in it.
  const response = await fetch(new URL(path, location.origin + location.pathname), options).catch(() => {
    throw new Error("The console cannot be reached. Is `nosgate console` still running?");
  });
  const answer = await response.json().catch(() => ({ error: `The console's answer cannot be read (status ${response.status}).` }));
  if (answer?.error) throw new Error(answer.error);
  return answer;
}

function load(key) {
  if (!IS_CONSOLE) return unpacked(key);
  return asked(`api/data?key=${encodeURIComponent(key)}`, key === "overview" ? { signal: AbortSignal.timeout(GIVE_UP_MS) } : {});
}

// Gives { data, loadedAt_us, error }. `data` is undefined at first, and null if there is none. It is loaded again when `version` has
// changed, but never twice at once. A component keeps one `key` for its life.
export function useData(key, version) {
  const [state, setState] = useState({ version: NaN });
  const isLoading = useRef(false);
  useEffect(() => {
    if (isLoading.current || state.version === version) return;
    isLoading.current = true;
    const settle = (news) => {
      isLoading.current = false;
      setState({ data: state.data, loadedAt_us: state.loadedAt_us, version, ...news });
    };
    load(key).then(
      (data) => settle({ data, loadedAt_us: Date.now() * 1000 }),
      (error) => settle({ error }),
    );
  }, [version, state]);
  return state;
}

// The console asks again a moment after each answer, and at once after a change.
export function useOverview() {
  const [version, setVersion] = useState(0);
  const state = useData("overview", version);
  useEffect(() => {
    if (!IS_CONSOLE || (state.data === undefined && !state.error)) return undefined;
    const again = () => setVersion((old) => old + 1);
    const timer = setTimeout(again, ASK_EVERY_MS);
    addEventListener("changed", again);
    return () => {
      clearTimeout(timer);
      removeEventListener("changed", again);
    };
  }, [state]);
  const [overdue, setOverdue] = useState();
  const isWaiting = IS_CONSOLE && state.version !== version;
  useEffect(() => {
    const timer = isWaiting && setTimeout(() => setOverdue(state), OVERDUE_MS);
    return () => clearTimeout(timer);
  }, [state, isWaiting]);
  if (overdue !== state || state.error) return state;
  return { ...state, error: new Error("The console does not answer. `nosgate console` or its machine may have hung.") };
}

export async function change(action, fields) {
  const headers = { "Content-Type": "application/json" };
  const outcome = await asked(`api/${action}`, { method: "POST", headers, body: JSON.stringify(fields) });
  dispatchEvent(new Event("changed"));
  return outcome;
}
