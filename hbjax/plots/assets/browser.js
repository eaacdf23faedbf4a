// The report's browser of traces. Names reach the page only as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("traces").textContent);
const unpack = (text, Type) => text && new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const [signal, donor, acceptor, alex, level, baseline] = ["signal", "donor", "acceptor", "alex", "level", "baseline"].map((name) => unpack(data[name], Float32Array));
const [path, reasons] = [data.path, data.reasons].map((text) => unpack(text, Uint8Array));
const starts = [0];
data.lengths.forEach((length, n) => starts.push(starts[n] + length));

const MARGIN = { left: 64, right: 12, top: 10, bottom: 38 };
const CHANNEL_COLOURS = { Donor: "#2e9e4f", Acceptor: "#c2185b", "Acceptor, own laser": "#7a7ad6" };
// The shade of each reason for which a frame was cut. Kept frames have none.
const SHADES = [null, "#ffe9a8", "#e4e4e4", "#cfe8ff", "#d9f0d2", "#ffd9d4", null];
const colourOf = (state) => data.colours[state % data.colours.length];
let order = data.lengths.map((_, n) => n);
let current = 0;
let view = [0, 1];

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const size = Math.floor(high / step) - first + 1;
  return Array.from({ length: size || 0 }, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

// Clears a canvas, draws its axes, and returns what draws a series on it.
function prepare(canvas, low, high, label) {
  const [width, height, scale] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  const [across, down] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const x = (frame) => MARGIN.left + ((frame + 0.5 - view[0]) / (view[1] - view[0])) * across;
  const y = (value) => MARGIN.top + ((high - value) / (high - low)) * down;
  const shade = (from, to, colour) => {
    const [left, right] = [Math.max(from, view[0]), Math.min(to, view[1])];
    pen.fillStyle = colour;
    if (left < right) pen.fillRect(x(left - 0.5), MARGIN.top, x(right) - x(left), down);
  };
  for (let from = view[0], to = from + 1; reasons && from < view[1]; to++) {
    const reason = reasons[starts[current] + from];
    if (to < view[1] && reasons[starts[current] + to] === reason) continue;
    if (SHADES[reason]) shade(from, to, SHADES[reason]);
    from = to;
  }
  const [first, last] = keptFrames(current);
  shade(0, first, "#00000055");
  shade(last, data.lengths[current], "#00000055");
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  for (const tick of ticks(low, high, 5)) {
    pen.fillStyle = "#eee";
    pen.fillRect(MARGIN.left, y(tick), across, 1);
    pen.fillStyle = "#333";
    pen.fillText(tick, MARGIN.left - 6, y(tick));
  }
  pen.textAlign = "center";
  const dt = data.dt ? data.dt[current] : 1;
  for (const tick of ticks(view[0] * dt, (view[1] - 1) * dt, Math.min(across / 90, view[1] - view[0] - 1))) {
    pen.fillRect(x(tick / dt), MARGIN.top + down, 1, 4);
    pen.fillText(tick, x(tick / dt), MARGIN.top + down + 13);
  }
  pen.fillText(data.dt ? "Time (s)" : "Time (frames)", MARGIN.left + across / 2, height - 8);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(label, -MARGIN.top - down / 2, 9);
  pen.restore();
  pen.strokeStyle = "#999";
  pen.rect(MARGIN.left, MARGIN.top, across, down);
  pen.stroke();
  pen.clip();

  // A frame is drawn as a point, or with `reach` as a step. NaN lifts the pen.
  return (valueAt, colour, thickness, reach = 0) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness, lineCap: reach ? "butt" : "round" });
    pen.beginPath();
    let lifted = true;
    for (let frame = view[0]; frame < view[1]; frame++) {
      const value = valueAt(starts[current] + frame);
      if (!Number.isNaN(value)) {
        pen[lifted ? "moveTo" : "lineTo"](x(frame - reach), y(value));
        pen.lineTo(x(frame + reach) + 0.01, y(value));
      }
      lifted = Number.isNaN(value);
    }
    pen.stroke();
  };
}

function draw() {
  const line = prepare(byId("signal"), ...data.range, data.label);
  // Where both dyes are dark, a ratio is only noise.
  line((i) => (reasons && reasons[i] === 2 ? NaN : signal[i]), "#777", 1);
  if (baseline) line((i) => baseline[i], "#222", 1, 0);
  if (path) line((i) => level[i], "#222", 0.6, 0.5);
  for (let state = 0; state < data.numStates; state++) {
    line((i) => (path[i] === state ? level[i] : NaN), colourOf(state), 2.5, 0.5);
  }
  if (donor) {
    let [low, high] = [0, 0];
    for (let i = starts[current] + view[0]; i < starts[current] + view[1]; i++) {
      const values = [donor[i] || 0, acceptor[i] || 0, (alex && alex[i]) || 0];
      [low, high] = [Math.min(low, ...values), Math.max(high, ...values)];
    }
    const margin = (high - low) / 20 || 1;
    const channel = prepare(byId("channels"), low - margin, high + margin, "Intensity");
    if (alex) channel((i) => alex[i], CHANNEL_COLOURS["Acceptor, own laser"], 1);
    channel((i) => donor[i], CHANNEL_COLOURS.Donor, 1);
    channel((i) => acceptor[i], CHANNEL_COLOURS.Acceptor, 1);
  }
}

// Shows the trace at this place of the order.
function show(wanted) {
  const place = Math.max(0, Math.min(wanted || 0, order.length - 1));
  current = order[place];
  view = [0, data.lengths[current]];
  const missing = (signal || []).slice(starts[current], starts[current + 1]).filter(Number.isNaN).length;
  const held = data.total > data.lengths.length ? ` (this page holds the first ${data.lengths.length})` : "";
  const facts = [`${place + 1} of ${data.total}${held}`, `${view[1]} frames`];
  if (missing) facts.push(`${missing} missing`);
  if (data.owners[current]) facts.push(data.owners[current]);
  if (data.verdicts[current]) facts.push(data.verdicts[current]);
  if (data.verdicts[current] || byId("order").selectedIndex) facts.push(`signal over noise ${data.quality[current]}`);
  byId("facts").textContent = facts.join(", ");
  byId("choice").selectedIndex = place;
  byId("previous").disabled = place === 0;
  byId("next").disabled = place === order.length - 1;
  showChoice();
  draw();
}

const step = (places) => show(order.indexOf(current) + places);

function sort() {
  const sign = [0, -1, 1][byId("order").selectedIndex];
  order.sort((a, b) => sign * (data.quality[a] - data.quality[b]) || a - b);
  byId("choice").replaceChildren(...order.map((n) => new Option(data.names[n])));
}

function zoomOn(canvas) {
  let pressed = null;
  const frameAt = (event) => {
    const fraction = (event.offsetX - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right);
    return Math.round(view[0] + Math.max(0, Math.min(fraction, 1)) * (view[1] - view[0]));
  };
  canvas.addEventListener("mousedown", (event) => (pressed = frameAt(event)));
  canvas.addEventListener("mouseup", (event) => {
    const ends = [pressed ?? frameAt(event), frameAt(event)].sort((a, b) => a - b);
    view = ends[1] - ends[0] > 2 ? ends : [0, data.lengths[current]];
    pressed = null;
    draw();
  });
}

function addKey(words, style) {
  const key = byId("legend").appendChild(document.createElement("span"));
  key.textContent = words;
  Object.assign(key.style, style);
  byId("legend").append(" ");
}

function start() {
  for (let state = 0; state < data.numStates; state++) addKey(`State ${state}`, { color: colourOf(state) });
  Object.entries(CHANNEL_COLOURS).slice(0, alex ? 3 : donor ? 2 : 0).forEach(([words, color]) => addKey(words, { color }));
  SHADES.forEach((background, reason) => reasons && background && addKey(data.reasonNames[reason], { background }));
  byId("channels").hidden = !donor;
  [byId("signal"), byId("channels")].forEach(zoomOn);
  byId("previous").addEventListener("click", () => step(-1));
  byId("next").addEventListener("click", () => step(1));
  byId("choice").addEventListener("change", (event) => show(event.target.selectedIndex));
  byId("order").addEventListener("change", (event) => {
    sort();
    show(0);
    event.target.blur();
  });
  document.addEventListener("keydown", (event) => {
    const places = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (places && !event.altKey && event.target.tagName !== "SELECT") step(places);
  });
  window.addEventListener("resize", draw);
  // A link may name a trace, as in report.html#trace=12.
  const showLinked = () => show(order.indexOf(Number((location.hash.match(/trace=(\d+)/) || [])[1]) - 1));
  window.addEventListener("hashchange", showLinked);
  sort();
  showLinked();
}
