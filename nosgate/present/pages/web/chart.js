// A chart over time, drawn by uPlot. Drag or use the buttons to zoom. Hover, tap or use the arrow keys to read a value.
//
// `times` are in µs, and a value holds from its time until the next. A series has a `label`, its `values` and a `look`
// from page.css, and is filled unless it `isLine`. `shades` are { from_us, to_us, look }, and `band` is a value up to which
// the chart is green. `format` words a value, and `isLog` makes the scale logarithmic. The chart is drawn again when `times`
// is another array, or the shades or the band differ.
import { SECOND_US, exactTime, tick } from "./format.js";
import { html, useEffect, useRef } from "./ui.js";

const HEIGHT_PX = 190;
const LEAST_SPAN_S = 5;
const IS_DARK = matchMedia("(prefers-color-scheme: dark)");
const SHADE_NAMES = { learning: "learning", alert: "alert", gap: "no traffic given", label: "labelled incident" };

const colour = (look) => getComputedStyle(document.documentElement).getPropertyValue(`--${look}`).trim();

function timeLabels(_plot, seconds, _axis, _space, step) {
  const unit = step >= 86400 ? "day" : step >= 60 ? "minute" : "second";
  const days = seconds.map((each) => tick(each * SECOND_US, "day"));
  return seconds.map((each, place) => {
    const isNewDay = unit !== "day" && days[place] !== days[place - 1];
    return tick(each * SECOND_US, unit) + (isNewDay ? `\n${days[place]}` : "");
  });
}

function powersOfTen(_plot, _axis, _least, most) {
  const top = Math.floor(Math.log10(Math.max(1, most)));
  const stride = Math.ceil((top + 1) / 4);
  const powers = Array.from({ length: top + 1 }, (_, power) => power).filter((power) => (top - power) % stride === 0);
  return [0, ...powers.filter((power) => power || top < 4).map((power) => 10 ** power)];
}

function paintBackground(plot, { shades = [], band }) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  if (band) {
    const top = plot.valToPos(band, "y", true);
    ctx.fillStyle = colour("usual");
    ctx.fillRect(bbox.left, top, bbox.width, bbox.top + bbox.height - top);
  }
  for (const shade of shades) {
    const [left, right] = [shade.from_us, shade.to_us].map((us) => plot.valToPos(us / SECOND_US, "x", true));
    ctx.fillStyle = colour(`shade-${shade.look}`);
    const width = Math.max(5 * devicePixelRatio, right - left);
    ctx.fillRect(left, bbox.top, width, bbox.height);
    if (shade.look !== "alert") continue;
    ctx.fillStyle = colour("bad"); // a solid edge, so that a brief alert is seen in a long chart
    ctx.fillRect(left, bbox.top, width, 4 * devicePixelRatio);
  }
  ctx.restore();
}

function optionsOf(props, width, onZoom) {
  const axis = { stroke: colour("faint"), grid: { stroke: colour("line"), width: 1 }, ticks: { show: false } };
  const range = (_plot, _least, most) => [0, Math.max(1, most ?? 0, props.band ?? 0) * (props.isLog ? 3 : 1.15)];
  const logTicks = props.isLog ? { splits: powersOfTen, filter: (_plot, splits) => splits } : {};
  return {
    width,
    height: HEIGHT_PX,
    scales: { y: { distr: props.isLog ? 4 : 1, range } }, // 4 is like a logarithm, and has room for 0
    cursor: { y: false, points: { show: false }, dataIdx: (plot, _series, near, at) => (plot.data[0][near] > at && near ? near - 1 : near) },
    axes: [
      { ...axis, values: timeLabels, space: 90, size: 42 },
      { ...axis, ...logTicks, values: (_plot, splits) => splits.map(props.format), size: 62 },
    ],
    series: [
      { label: "Time", value: (_plot, seconds) => (seconds === null ? "–" : exactTime(seconds * SECOND_US)) },
      ...props.series.map(({ label, look, isLine }) => ({
        label,
        stroke: colour(look),
        fill: isLine ? undefined : `${colour(look)}55`,
        width: look === "limit" ? 2 : 1,
        dash: look === "limit" ? [8, 6] : undefined,
        points: { show: false },
        paths: uPlot.paths.stepped({ align: 1 }),
        value: (_plot, value) => (value === null ? "–" : props.format(value)),
      })),
    ],
    hooks: { drawClear: [(plot) => paintBackground(plot, props)], setScale: [(plot, key) => key === "x" && onZoom(plot)] },
  };
}

export function Chart(props) {
  const holder = useRef();
  const plot = useRef();
  const zoom = useRef(null); // outlasts new data
  const [first, last] = [props.times[0] / SECOND_US, props.times.at(-1) / SECOND_US];

  useEffect(() => {
    const noteZoom = ({ scales: { x } }) => (zoom.current = x.min > first || x.max < last ? { min: x.min, max: x.max } : null);
    const draw = () => {
      const kept = zoom.current;
      const data = [props.times.map((us) => us / SECOND_US), ...props.series.map((each) => each.values)];
      plot.current?.destroy();
      plot.current = new uPlot(optionsOf(props, holder.current.clientWidth, noteZoom), data, holder.current);
      if (kept) plot.current.setScale("x", kept);
    };
    const fit = () => {
      const width = holder.current?.clientWidth;
      if (width && width !== plot.current.width) plot.current.setSize({ width, height: HEIGHT_PX });
    };
    draw();
    const observer = new ResizeObserver(fit); // a scroll bar that appears narrows the page too
    observer.observe(holder.current);
    IS_DARK.addEventListener("change", draw);
    return () => {
      observer.disconnect();
      IS_DARK.removeEventListener("change", draw);
    };
  }, [props.times, props.band, JSON.stringify(props.shades)]);
  useEffect(() => () => plot.current?.destroy(), []);

  const move = (factor, shift) => () => {
    const { min, max } = plot.current.scales.x;
    const span = Math.min(last - first, Math.max(LEAST_SPAN_S, (max - min) * factor));
    const start = Math.min(last - span, Math.max(first, (min + max - span) / 2 + shift * span));
    plot.current.setScale("x", { min: start, max: start + span });
  };
  const stepCursor = (event) => {
    const steps = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!steps) return;
    event.preventDefault();
    const { cursor, data, series } = plot.current;
    const [low, high] = series[0].idxs;
    const place = Math.min(high, Math.max(low, (plot.current.legend.idxs[1] ?? cursor.idx ?? low - 1) + steps));
    plot.current.setCursor({ left: Math.ceil(plot.current.valToPos(data[0][place], "x") + 0.01), top: 0 });
  };
  const looks = [...new Set((props.shades ?? []).map((shade) => shade.look))];

  return html`<figure>
    <div class="tools">
      <h3>${props.title}</h3>
      <span class="zoom">
        <button aria-label="Earlier" onClick=${move(1, -0.5)}>←</button>
        <button aria-label="Zoom in" onClick=${move(0.5, 0)}>+</button>
        <button aria-label="Zoom out" onClick=${move(2, 0)}>−</button>
        <button aria-label="Later" onClick=${move(1, 0.5)}>→</button>
        <button onClick=${move(Infinity, 0)}>All</button>
      </span>
    </div>
    <div class="chart" ref=${holder} tabindex="0" role="group" aria-label="Chart: ${props.title}" onKeyDown=${stepCursor}></div>
    <figcaption>
      ${props.band > 0 && html`<span class="key usual">its usual range</span>`}
      ${looks.map((look) => html`<span class="key shade-${look}">${SHADE_NAMES[look]}</span>`)}
      ${props.isLog && "The scale is logarithmic."} ${props.children}
    </figcaption>
  </figure>`;
}
