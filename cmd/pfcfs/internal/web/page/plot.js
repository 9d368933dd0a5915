// Stacked plots of the rates between samples of counters.

import { clock, fill } from "./parts.js";

const maxSteps = 240;

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

// steps merges neighbouring samples until few enough are left to draw.
export function steps(samples) {
  const stride = Math.ceil(samples.length / maxSteps);
  const merged = [];
  for (let i = samples.length - 1; i > 0; i -= stride) {
    const from = samples[Math.max(0, i - stride)], to = samples[i];
    merged.unshift({ from: from.time, to: to.time, rate: (key) => 1000 * (to[key] - from[key]) / Math.max(1, to.time - from.time) });
  }
  return merged;
}

export function plot(id, all, keys, { label, lines, least, times }) {
  const { width, height } = document.getElementById(id).getBoundingClientRect();
  const left = 84, top = 10, bottom = height - (times ? 20 : 8);
  const stack = (step, n) => keys.slice(0, n).reduce((sum, key) => sum + step.rate(key), 0);
  const peak = Math.max(least, ...all.map((step) => stack(step, keys.length)));
  const notch = 2 ** Math.ceil(Math.log2(peak / lines));
  const notches = Math.ceil(peak / notch);
  const y = (value) => (bottom - (bottom - top) * value / (notch * notches)).toFixed(1);

  const shapes = [];
  for (let i = 0; i <= notches; i++) {
    const level = y(i * notch);
    shapes.push(shape("line", { x1: left, x2: width, y1: level, y2: level }),
      shape("text", { x: left - 8, y: level, dy: 4, "text-anchor": "end" }, label(i * notch)));
  }
  if (all.length) {
    const start = all[0].from, length = Math.max(1, all.at(-1).to - start);
    const x = (time) => (left + (width - left) * (time - start) / length).toFixed(1);
    const edge = (n) => all.flatMap((step) => [step.from, step.to].map((time) => `${x(time)},${y(stack(step, n))}`));
    keys.forEach((key, n) => shapes.push(shape("polygon", { class: key, points: [...edge(n + 1), ...edge(n).reverse()].join(" ") })));
    for (const [i, anchor] of (times ? ["start", "middle", "middle", "middle", "end"] : []).entries()) {
      const time = start + length * i / 4;
      shapes.push(shape("text", { x: x(time), y: height - 4, "text-anchor": anchor }, clock(time)));
    }
  }
  fill(id, ...shapes);
}
