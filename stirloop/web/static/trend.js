// A loop's trends: a panel for each output and input, with the law's prediction.

import { timeUnit } from "./text.js";

const PANEL_PX = 135;
const INK = "#1f2226";
const GUIDE = "#767b84";
const STYLES = {
  value: { color: INK, width: 1.8 },
  setpoint: { color: GUIDE, width: 1.3, dash: "dash", shape: "hv" },
  limit: { color: "#a9adb4", width: 3 },
  predicted: { color: INK, width: 1.5, dash: "dot" },
};
const AXIS = { gridcolor: "#e2e4e7", zeroline: false, automargin: true, exponentformat: "e" };

/** Plotly reads tags in its labels. */
function label(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

export class Trend {
  #element;
  #pieces = [];
  #status = null;
  #visible = false;
  #due = false;

  constructor(element) {
    this.#element = element;
    new IntersectionObserver((entries) => {
      this.#visible = entries.at(-1).isIntersecting;
      this.#redraw();
    }).observe(element);
    new ResizeObserver(() => this.#redraw()).observe(element);
  }

  /** A page that connects again is sent pieces that it has already. */
  add(piece, kept) {
    if (piece.number <= (this.#pieces.at(-1)?.number ?? 0)) return;
    if (piece.number !== this.#pieces.at(-1)?.number + 1) this.#pieces = [];
    this.#pieces.push(piece);
    if (this.#pieces.length > kept) this.#pieces.shift();
    this.#redraw();
  }

  show(status) {
    this.#status = status;
    const panels = Object.keys(status.outputs).length + Object.keys(status.inputs).length;
    this.#element.style.minHeight = `${70 + PANEL_PX * panels}px`;
    this.#redraw();
  }

  #redraw() {
    if (this.#due || !this.#visible || !this.#pieces.length) return;
    this.#due = true;
    requestAnimationFrame(() => {
      this.#due = false;
      this.#draw();
    });
  }

  #curve(name, key) {
    return this.#pieces.flatMap((piece) => piece.curves[name]?.[key] ?? []);
  }

  #draw() {
    const { outputs, inputs, prediction, time_s: now } = this.#status;
    const signals = [...Object.entries(outputs), ...Object.entries(inputs)];
    const first = this.#curve(signals.at(-1)[0], "time_s")[0];
    const ahead = Object.values(prediction).map((curve) => curve.ahead_s.at(-1));
    const last = now + Math.max(this.#status.sample_time_s, ...ahead);
    const [unit, seconds] = timeUnit(Math.max(last, 1));
    const traces = [];
    const layout = {
      width: this.#element.clientWidth,
      height: parseInt(this.#element.style.minHeight),
      margin: { l: 66, r: 16, t: 30, b: 46 },
      font: { family: "system-ui, sans-serif", size: 11, color: "#565b63" },
      paper_bgcolor: "transparent",
      plot_bgcolor: "#fafafb",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      xaxis: {
        ...AXIS,
        range: [first / seconds, last / seconds],
        title: { text: `time (${unit})`, standoff: 6 },
      },
    };

    signals.forEach(([name, signal], place) => {
      const axis = place ? place + 1 : "";
      const isInput = "requested" in signal;
      const draw = (kind, times, y) => {
        const line = { ...(isInput && { shape: "hv" }), ...STYLES[kind] };
        const showlegend = !traces.some((trace) => trace.name === kind);
        const x = times.map((time) => time / seconds);
        traces.push({ name: kind, x, y, line, showlegend, mode: "lines", yaxis: `y${axis}` });
        // A good reading between two bad ones makes no line.
        const alone = (_, row) => y[row] !== null && (y[row - 1] ?? y[row + 1] ?? null) === null;
        if (kind === "value" && y.some(alone)) {
          const dots = { mode: "markers", marker: { size: 4, color: INK }, showlegend: false };
          traces.push({ x: x.filter(alone), y: y.filter(alone), yaxis: `y${axis}`, ...dots });
        }
      };
      const recorded = (curve) => [this.#curve(curve, "time_s"), this.#curve(curve, "values")];
      const [times, values] = recorded(name);
      if (isInput) {
        for (const limit of nearLimits(signal, values)) draw("limit", [first, last], [limit, limit]);
      } else {
        draw("setpoint", ...recorded(`${name}.setpoint`));
      }
      draw("value", times, values);
      if (Object.hasOwn(prediction, name)) {
        draw("predicted", prediction[name].ahead_s.map((s) => now + s), prediction[name].values);
      }
      const top = 1 - place / signals.length;
      layout[`yaxis${axis}`] = {
        ...AXIS,
        title: { text: label(signal.unit ? `${name} (${signal.unit})` : name) },
        domain: [Math.max(0, top - 0.92 / signals.length), top],
      };
      layout.xaxis.anchor = `y${axis}`;
    });
    Plotly.react(this.#element, traces, layout, { staticPlot: true });
  }
}

/** A distant limit would flatten the curve; the faceplate gives it anyway. */
function nearLimits(input, values) {
  const good = values.filter((value) => value !== null);
  const [low, high] = [Math.min(...good), Math.max(...good)];
  const near = (limit) => limit >= low - (high - low) && limit <= high + (high - low);
  return [input.min, input.max].filter((limit) => limit !== null && near(limit));
}
