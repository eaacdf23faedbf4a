// The user's choices about each trace. They are kept in the browser, and downloaded as a file for hb.read.

const STORE = `${data.format} ${data.identity}`;
let remembers = true;

// By the trace's number: its choice, "accept" or "reject", and its crop in the page's frames.
const choices = (() => {
  try {
    return JSON.parse(localStorage.getItem(STORE)) || {};
  } catch {
    remembers = false;
    return {};
  }
})();

const cropOf = (n) => choices[n]?.crop || [0, data.lengths[n]];
const keptFrames = (n) => (choices[n]?.choice === "reject" ? [0, 0] : cropOf(n));

// The file counts frames as the data's files do, from 0.
function asFile() {
  const traces = Object.entries(choices).map(([n, { choice, crop }]) => {
    const inFile = (frames) => frames.map((frame) => data.offsets[n] + data.strides[n] * frame);
    const within = data.visits ? inFile([0, data.lengths[n]]) : undefined;
    return { name: data.names[n], choice, crop: crop && inFile(crop), within, check: data.checks[n] || undefined };
  });
  return JSON.stringify({ format: data.format, version: 1, traces }, null, 1);
}

function showChoice() {
  const { choice, crop } = choices[current] || {};
  const words = [{ accept: "Accepted", reject: "Rejected" }[choice], crop && `Frames ${crop[0]} to ${crop[1] - 1}`];
  byId("chosen").textContent = words.filter(Boolean).join(". ");
  const number = Object.keys(choices).length;
  const warning = remembers ? "" : ", which this browser will not remember";
  byId("download").textContent = `Download ${number} ${number === 1 ? "choice" : "choices"}${warning}`;
  byId("download").href = `data:application/json;charset=utf-8,${encodeURIComponent(asFile())}`;
}

function choose(change) {
  if (change) choices[current] = { ...choices[current], ...change };
  else delete choices[current];
  try {
    localStorage.setItem(STORE, JSON.stringify(choices));
  } catch {
    remembers = false;
  }
  showChoice();
  draw();
}

// Moves the start (0) or the end (1) of the crop, which always keeps a frame.
function nudge(end, frames) {
  const crop = [...cropOf(current)];
  const [least, most] = end ? [crop[0] + 1, data.lengths[current]] : [0, crop[1] - 1];
  crop[end] = Math.max(least, Math.min(crop[end] + frames, most));
  if (least <= most) choose({ crop });
}

function decide(choice) {
  choose({ choice });
  step(1);
}

const ACTIONS = {
  accept: () => decide("accept"),
  reject: () => decide("reject"),
  crop: () => view[1] > view[0] && choose({ crop: [...view] }),
  undo: () => choose(null),
};
const NUDGES = { ",": [0, -1], ".": [0, 1], "<": [0, -10], ">": [0, 10], "[": [1, -1], "]": [1, 1], "{": [1, -10], "}": [1, 10] };

for (const [name, action] of Object.entries(ACTIONS)) byId(name).addEventListener("click", action);
document.addEventListener("keydown", (event) => {
  // Some keyboards need AltGr for a bracket, which also sets ctrlKey.
  if (event.metaKey || (event.ctrlKey && !event.altKey) || event.target.tagName === "SELECT") return;
  const name = Object.keys(ACTIONS).find((own) => own[0] === event.key.toLowerCase());
  if (name) ACTIONS[name]();
  else if (Object.hasOwn(NUDGES, event.key)) nudge(...NUDGES[event.key]);
});
start();
