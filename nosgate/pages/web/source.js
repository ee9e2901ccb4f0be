// Where the data comes from: packed into the file of a report, or from the console's server.
import { useEffect, useRef, useState } from "./ui.js";

export const IS_CONSOLE = !document.getElementById("data:overview");
const ASK_EVERY_MS = 2000;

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
  const answer = await response.json().catch(() => ({ error: `The console answered with status ${response.status}.` }));
  if (answer?.error) throw new Error(answer.error);
  return answer;
}

const load = (key) => (IS_CONSOLE ? asked(`api/data?key=${encodeURIComponent(key)}`) : unpacked(key));

// Gives { data, error }. `data` is undefined at first, and null if there is none. It is loaded again when `version` has
// changed, but never twice at once. A component keeps one `key` for its life.
export function useData(key, version) {
  const [state, setState] = useState({ version: NaN });
  const isLoading = useRef(false);
  useEffect(() => {
    if (isLoading.current || state.version === version) return;
    isLoading.current = true;
    const settle = (news) => {
      isLoading.current = false;
      setState({ data: state.data, version, ...news });
    };
    load(key).then(
      (data) => settle({ data }),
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
  return state;
}

export async function change(action, fields) {
  const headers = { "Content-Type": "application/json" };
  const outcome = await asked(`api/${action}`, { method: "POST", headers, body: JSON.stringify(fields) });
  dispatchEvent(new Event("changed"));
  return outcome;
}
