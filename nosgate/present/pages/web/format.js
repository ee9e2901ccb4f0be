// Times, sizes and counts as a reader expects them. Times are in the browser's own zone.

export const SECOND_US = 1e6;
const DATE = { year: "numeric", month: "short", day: "numeric" };
const CLOCK = { hour: "2-digit", minute: "2-digit" };
const formatOf = (options) => new Intl.DateTimeFormat(undefined, options);
const TO_THE_MINUTE = formatOf({ ...DATE, ...CLOCK, timeZoneName: "short" });
const TO_THE_SECOND = formatOf({ month: "short", day: "numeric", ...CLOCK, second: "2-digit" });
const TICKS = { day: formatOf({ month: "short", day: "numeric" }), minute: formatOf(CLOCK) };
TICKS.second = formatOf({ ...CLOCK, second: "2-digit" });

export const ZONE = TO_THE_MINUTE.resolvedOptions().timeZone;
export const time = (us) => TO_THE_MINUTE.format(us / 1000);
export const exactTime = (us) => TO_THE_SECOND.format(us / 1000);
export const tick = (us, unit) => TICKS[unit].format(us / 1000);
export const isoTime = (us) => new Date(us / 1000).toISOString();

// The sentences that come with the data write numbers this way, so the page does too.
export const number = (value) => value.toLocaleString("en-US", { maximumFractionDigits: 1 });
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function duration(us) {
  const seconds = us / SECOND_US;
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${number(Number((seconds / length).toPrecision(3)))} ${unit}`;
  }
  return seconds < 1 ? "under 1 s" : `${Math.round(seconds)} s`;
}

export function bytes(count) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  let power = 0;
  while (count / 1000 ** power >= 999.5 && power < units.length - 1) power += 1;
  return `${Number((count / 1000 ** power).toPrecision(3))} ${units[power]}`;
}

// A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe.
export function csvCell(value) {
  if (typeof value !== "string") return String(value ?? "");
  return `"${value.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
}
