// The report's browser of traces. Names reach the page only as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("traces").textContent);
const unpack = (text, Type) => text && new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const [signal, donor, acceptor] = [data.signal, data.donor, data.acceptor].map((text) => unpack(text, Float32Array));
const path = unpack(data.path, Uint8Array);
const starts = [0];
data.lengths.forEach((length, n) => starts.push(starts[n] + length));

const MARGIN = { left: 64, right: 12, top: 10, bottom: 38 };
const CHANNEL_COLOURS = { Donor: "#2e9e4f", Acceptor: "#c2185b" };
const colourOf = (state) => data.colours[state % data.colours.length];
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
  const levels = data.levels[current];
  const line = prepare(byId("signal"), ...data.range, data.label);
  line((i) => signal[i], "#8a8a8a", 1);
  line((i) => levels[path[i]], "#222", 0.6, 0.5);
  levels.forEach((level, state) => line((i) => (path[i] === state ? level : NaN), colourOf(state), 2.5, 0.5));
  if (donor) {
    let [low, high] = [0, 0];
    for (let i = starts[current] + view[0]; i < starts[current] + view[1]; i++) {
      [low, high] = [Math.min(low, donor[i] || 0, acceptor[i] || 0), Math.max(high, donor[i] || 0, acceptor[i] || 0)];
    }
    const margin = (high - low) / 20 || 1;
    const channel = prepare(byId("channels"), low - margin, high + margin, "Intensity");
    channel((i) => donor[i], CHANNEL_COLOURS.Donor, 1);
    channel((i) => acceptor[i], CHANNEL_COLOURS.Acceptor, 1);
  }
}

function show(n) {
  current = Math.max(0, Math.min(n || 0, data.lengths.length - 1));
  view = [0, data.lengths[current]];
  const missing = (signal || []).slice(starts[current], starts[current + 1]).filter(Number.isNaN).length;
  const held = data.total > data.lengths.length ? ` (this page holds the first ${data.lengths.length})` : "";
  const facts = [`${current + 1} of ${data.total}${held}`, `${view[1]} frames`];
  if (missing) facts.push(`${missing} missing`);
  if (data.owners) facts.push(data.owners[current]);
  byId("facts").textContent = facts.join(", ");
  byId("choice").selectedIndex = current;
  byId("previous").disabled = current === 0;
  byId("next").disabled = current === data.lengths.length - 1;
  draw();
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

data.names.forEach((name) => byId("choice").add(new Option(name)));
const keys = data.levels[0].map((_, state) => [`State ${state}`, colourOf(state)]);
for (const [words, colour] of keys.concat(donor ? Object.entries(CHANNEL_COLOURS) : [])) {
  const key = byId("legend").appendChild(document.createElement("span"));
  key.textContent = words;
  key.style.color = colour;
}
byId("channels").hidden = !donor;
[byId("signal"), byId("channels")].forEach(zoomOn);
byId("previous").addEventListener("click", () => show(current - 1));
byId("next").addEventListener("click", () => show(current + 1));
byId("choice").addEventListener("change", (event) => show(event.target.selectedIndex));
document.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step && !event.altKey && event.target !== byId("choice")) show(current + step);
});
window.addEventListener("resize", draw);
// A link may name a trace, as in report.html#trace=12.
const showLinked = () => show(Number((location.hash.match(/trace=(\d+)/) || [])[1]) - 1);
window.addEventListener("hashchange", showLinked);
showLinked();
