// The stream of updates, and what concerns the whole run.

import { withdrawQuestion } from "./confirm.js";
import { Faceplate } from "./faceplate.js";
import { duration, element, fill, fillList, number } from "./text.js";

const STALE_MS = 3000;
const RETRY_MS = 1000;
const PLANTS = {
  simulated: "SIMULATED PLANT",
  served: "SIMULATED PLANT, OVER LINKS",
  recorded: "REPLAY OF A RECORDING",
  live: "LIVE PLANT",
};

const byId = (id) => document.getElementById(id);
const faceplates = new Map();
let run = null;
let heardAt = performance.now();
let connected = false;

function connect() {
  const socket = new WebSocket(new URL("updates", location.href).href.replace(/^http/, "ws"));
  socket.addEventListener("message", (message) => {
    for (const item of JSON.parse(message.data)) handlers[item.kind](item);
    // Only now: an update that could not be shown must leave the page stale.
    heardAt = performance.now();
    connected = true;
    showHealth();
  });
  socket.addEventListener("close", () => {
    connected = false;
    showHealth();
    if (run?.phase !== "ended") setTimeout(connect, RETRY_MS);
  });
}

const handlers = {
  run(item) {
    run = { ...item, name: item.name.split(/[\\/]/).at(-1) };
    byId("name").textContent = run.name;
    Object.assign(byId("plant"), { textContent: PLANTS[run.plant], hidden: false });
    document.body.classList.toggle("unreal", run.plant !== "live");
    document.body.classList.toggle("recorded", run.plant === "recorded");
    const end = run.end_s === null ? "" : ` of ${duration(run.end_s)}`;
    const pace = run.speed === null ? "flat out" : `${number(run.speed)} × real time`;
    byId("clock").textContent = duration(run.time_s, 4) + end + (run.speed === 1 ? "" : ` · ${pace}`);
    fillList(byId("alarms"), run.alarms);
    fill(byId("links"), Object.entries(run.links).map(linkRow));
  },

  loop(status) {
    if (!faceplates.has(status.loop)) {
      const faceplate = new Faceplate(status);
      faceplate.element.id = `loop-${faceplates.size}`;
      faceplates.set(status.loop, faceplate);
      byId("loops").append(faceplate.element);
    }
    faceplates.get(status.loop).show(status);
  },

  trend(piece) {
    faceplates.get(piece.loop)?.trend.add(piece, run.kept);
  },
};

/** Before and after the run a link is down as a matter of course. */
function linkRow([name, { url, up, trouble }]) {
  const lost = !up && run.phase === "running";
  const state = up ? "up" : lost ? `down: ${trouble}` : "not connected";
  return element("li", `link ${name} (${url}) is ${state}`, { className: lost ? "down" : "" });
}

function showHealth() {
  const silence = performance.now() - heardAt;
  const ended = run?.phase === "ended";
  const stale = !ended && (silence > STALE_MS || (run !== null && !connected));
  const fresh = !stale && run?.phase === "running";
  let banner = run ? "The run is starting." : "Connecting…";
  if (ended) banner = "The run has ended. These are the values at its last tick.";
  if (stale) {
    banner = `STALE: no data for ${duration(Math.ceil(silence / 1000))}. ` +
      "The values below are old, and the run may still be controlling the plant.";
  }
  Object.assign(byId("banner"), { textContent: banner, hidden: fresh });
  document.body.classList.toggle("stale", stale);
  document.body.classList.toggle("frozen", !fresh);
  if (!fresh) withdrawQuestion();
  for (const faceplate of faceplates.values()) faceplate.enabled = fresh;

  const troubled = [...faceplates].filter(([, faceplate]) => faceplate.alarmed);
  const link = ([name, faceplate]) => element("a", `alarm: ${name}`, { href: `#${faceplate.element.id}` });
  fill(byId("troubled"), troubled.map(link));
  const alarmed = troubled.length > 0 || run?.alarms.length > 0 || byId("links").querySelector(".down");
  const state = stale ? "STALE · " : ended ? "ended · " : alarmed ? "ALARM · " : "";
  document.title = state + (run ? `${run.name} · ${PLANTS[run.plant].toLowerCase()}` : "stirloop");
}

connect();
setInterval(showHealth, 500);
