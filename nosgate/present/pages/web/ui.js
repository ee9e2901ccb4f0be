// Preact builds the page from these templates, and sets every value as text, so nothing from traffic can become markup.

export const html = htm.bind(preact.h);
export const { useEffect, useMemo, useRef, useState } = preactHooks;

export const linkTo = (view, key) => `#/${view}/${encodeURIComponent(key)}`;

// For nosgate's own sentences, which put commands between backticks.
export const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? html`<code>${part}</code>` : part));

export function Section({ title, note, children }) {
  return html`<section>
    <h2>${title}</h2>
    ${note && html`<p class="note">${withCode(note)}</p>`} ${children}
  </section>`;
}

// `tone` is "bad", "warn", "good" or "plain".
export const Badge = ({ tone, children }) => html`<span class="badge ${tone}">${children}</span>`;

// Pairs of a label and its text. One without a text is left out.
export function Facts({ pairs }) {
  const shown = pairs.filter(([, text]) => text);
  return html`<dl>${shown.map(([label, text]) => html`<div><dt>${label}</dt><dd>${text}</dd></div>`)}</dl>`;
}

// The first few items, and a button for more.
export function Few({ items, first, noun, draw, tag = "div", listClass }) {
  const [most, setMost] = useState(first);
  const left = items.length - most;
  return html`<${tag} class=${listClass}>${items.slice(0, most).map(draw)}<//>
    ${left > 0 && html`<button onClick=${() => setMost(most + 50)}>Show more ${noun} (${left} left)</button>`}`;
}
