// The pieces that the page is built from. Names come from the origin and may
// hold anything, so they only ever become text nodes.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function size(bytes) {
  let unit = 0;
  for (; Math.abs(bytes) >= 1023.95 && unit < 5; unit++) bytes /= 1024;
  return unit ? `${bytes.toFixed(1)} ${" KMGTP"[unit]}iB` : `${Math.round(bytes)} B`;
}

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const percent = (part, whole) => (whole ? `${(100 * part / whole).toFixed(1)}%` : "–");
export const total = (traffic) => traffic.bytes_hit + traffic.bytes_missed + traffic.bytes_bypassed;
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

// name spells out control characters, which could hide or reorder the text around them.
export const name = (text) => text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

export function bar(className, value, whole, marks = []) {
  const share = (n) => `${whole > 0 ? Math.min(100, 100 * n / whole) : 0}%`;
  const fill = element("div");
  fill.style.width = share(value);
  return element("div", `bar ${className}`, fill, ...marks.map((mark) => {
    const tick = element("i");
    tick.style.left = share(mark);
    return tick;
  }));
}

export function rows(headings, cells, whenEmpty) {
  const row = (tag, values) => element("tr", "", ...values.map((value) => element(tag, "", value)));
  return cells.length ? [row("th", headings), ...cells.map((values) => row("td", values))] : [row("th", [whenEmpty])];
}

// fill leaves an unchanged part alone, so that a selection in it survives.
export function fill(id, ...children) {
  const part = document.getElementById(id);
  const next = part.cloneNode(false);
  next.append(...children);
  if (!next.isEqualNode(part)) part.replaceChildren(...next.childNodes);
}
