// Draws what runs post to the scheduler. Users' text goes only into textContent or onto a canvas.
"use strict";

const PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933"];
const THETAS = { 0: "#D55E00", 1: "#E69F00", 2: "#CC79A7", 5: "#0072B2", 10: "#009E73", 20: "#56B4E9",
  50: "#882255", 100: "#999933", Infinity: "#1A1A1A" };  // as in the figures
const MUTED = "#5f6670";
const CHOSEN = "#E69F00";
const SILENT_SECONDS = 30;
const LONGEST_SIDE = 500;  // of a map, in tiles; a longer one wraps like text

const whole = n => n.toLocaleString("en");
const large = n => n.toLocaleString("en", { notation: "compact", compactDisplay: "long", maximumSignificantDigits: 3 });
const plural = (n, word) => `${whole(n)} ${word}${n === 1 ? "" : "s"}`;
const bytesOf = text => Uint8Array.from(atob(text), c => c.charCodeAt(0));
const floatsOf = text => new Float64Array(bytesOf(text).buffer);
const capital = text => text[0].toUpperCase() + text.slice(1);
const widest = (pen, texts) => Math.max(0, ...texts.map(text => pen.measureText(text).width));
const product = axes => axes.reduce((n, axis) => n * axis.size, 1);

function number(x, digits = 5) {
  if (!Number.isFinite(x)) return x > 0 ? "∞" : x < 0 ? "−∞" : "?";
  const rounded = Number(x.toPrecision(digits)), size = Math.abs(x);
  return size >= 1e7 || (size && size < 1e-4) ? rounded.toExponential().replace("+", "") : String(rounded);
}

function duration(seconds) {
  const s = Math.round(seconds), m = Math.floor(s / 60), h = Math.floor(m / 60);
  if (h >= 48) return `${Math.floor(h / 24)} d ${h % 24} h`;
  return h ? `${h} h ${m % 60} min` : m ? `${m} min ${s % 60} s` : `${s} s`;
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Text that is left alone keeps its selection.
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function surface(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

function say(pen, text, x, y, align = "center", turn = 0) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(turn);
  Object.assign(pen, { textAlign: align, fillStyle: MUTED }).fillText(text, 0, 0);
  pen.restore();
}

function line(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

// Labels for evenly spaced values, as many as fit.
function ticks(axis, length, room, draw) {
  const every = Math.ceil(axis.size / Math.max(length / room, 1));
  for (let rank = 0; rank < axis.size; rank += every) draw(axis.label(rank), (rank + 0.5) * length / axis.size);
}

function ticksAcross(pen, axis, left, length, y) {
  ticks(axis, length, axis.width(pen) + 16, (text, x) => {
    const half = widest(pen, [text]) / 2;
    if (left + x >= half && x + half <= length + 2) say(pen, text, left + x, y);
  });
}

// A sweep's axis. Its values are drawn by rank, since a store that has grown holds them unsorted.
class Axis {
  constructor({ name, values, stride, step, parameters, unsent }) {
    this.name = name === "theta" ? "Θ" : name;
    this.values = floatsOf(values);
    this.parameters = parameters.map(([name, column]) => [name === "theta" ? "Θ" : name, floatsOf(column)]);
    this.size = this.values.length;
    Object.assign(this, { stride, step, unsent });  // points in a tile, and tiles from one value to the next
    this.order = Array.from(this.values.keys()).sort((a, b) => this.values[a] - this.values[b]);
    this.ranks = [];
    this.order.forEach((index, rank) => { this.ranks[index] = rank; });
    const isAmbiguous = (_, rank) => rank && this.label(rank) === this.label(rank - 1);
    for (this.digits = 4; this.digits < 17 && this.order.some(isAmbiguous);) this.digits++;
  }
  rankOf(tile) { return this.ranks[Math.floor(tile / this.step) % this.size]; }
  moved(tile, rank) { return tile + (this.order[rank] - this.order[this.rankOf(tile)]) * this.step; }
  label(rank, digits = this.digits) {
    const value = this.values[this.order[rank]];
    return Number.isInteger(value) && Math.abs(value) < 1e7 ? String(value) : number(value, digits);
  }
  width(pen) {  // of its labels, judged by some of them
    const some = Math.min(this.size, 64);
    return widest(pen, Array.from({ length: some }, (_, n) => this.label(this.size - 1 - Math.floor(n * this.size / some))));
  }
  at(tile) {
    const rank = this.rankOf(tile);
    const row = this.parameters.map(([name, column]) => `${name} = ${number(column[rank], 7)}`);
    if (this.unsent) row.push(`and ${this.unsent} more`);
    return `${this.name} = ${this.label(rank, Math.max(this.digits, 7))}${row.length ? ` (${row.join(", ")})` : ""}`;
  }
}

class GridMap {
  constructor(run, canvas) {
    Object.assign(this, { run, canvas });
    const axes = run.varied, size = run.size;
    const skew = n => Math.abs(Math.log(product(axes.slice(n)) ** 2 / size / 2));
    let split = 0;
    for (let n = 1; n < axes.length; n++) if (n === 1 || skew(n) < skew(split)) split = n;
    this.down = axes.slice(0, split);
    this.across = axes.slice(split);
    this.columns = product(this.across);
    this.wraps = Math.max(this.columns, size / this.columns) > LONGEST_SIDE;
    if (this.wraps) this.columns = Math.ceil(Math.sqrt(2 * size));
    this.rows = Math.ceil(size / this.columns);
    this.tiles = [0];  // in the order of reading
    for (const axis of axes) this.tiles = this.tiles.flatMap(tile => axis.order.map(i => tile + i * axis.step));
    this.image = Object.assign(element("canvas"), { width: this.columns, height: this.rows });
  }

  colour(tile) {
    const share = this.run.get(tile, "share"), verdict = this.run.get(tile, "verdict");
    if (this.run.get(tile, "failed")) return [213, 94, 0];
    if (verdict) return verdict > 0 ? [0, 158, 115] : [204, 121, 167];
    if (share < 0) return [255, 255, 255];
    if (share === 0) return [230, 233, 237];
    return share === 1 ? [8, 86, 138] : [198 - 138 * share, 226 - 76 * share, 242 - 42 * share];
  }

  draw() {
    const { pen, width, height } = surface(this.canvas), { columns, rows, down, across } = this;
    const left = down.length && !this.wraps ? Math.ceil(down[0].width(pen)) + 28 : 2, w = width - left - 2, h = height - 42;
    this.box = { left, w, h };
    const pixels = new ImageData(columns, rows);
    this.tiles.forEach((tile, n) => {
      pixels.data.set(this.colour(tile), 4 * n);
      pixels.data[4 * n + 3] = 255;
    });
    this.image.getContext("2d").putImageData(pixels, 0, 0);
    pen.imageSmoothingEnabled = columns > w || rows > h;
    pen.drawImage(this.image, left, 2, w, h);
    const tileW = w / columns, tileH = h / rows;
    pen.fillStyle = "#fff";
    if (Math.min(tileW, tileH) > 7) {
      for (let n = 1; n < columns; n++) pen.fillRect(Math.round(left + n * tileW), 2, 1, h);
      for (let n = 1; n < rows; n++) pen.fillRect(left, Math.round(2 + n * tileH), w, 1);
    }
    if (this.run.size > 1) {
      const at = this.tiles.indexOf(this.run.chosen), spare = Math.min(tileW, tileH) < 6 ? 3 : 0;
      const x = left + at % columns * tileW - spare, y = 2 + Math.floor(at / columns) * tileH - spare;
      for (const [strokeStyle, lineWidth] of [["#1a1a1a", 4], [CHOSEN, 2]]) {  // seen on any colour
        Object.assign(pen, { strokeStyle, lineWidth }).strokeRect(x + 1, y + 1, tileW + 2 * spare - 1, tileH + 2 * spare - 1);
      }
    }
    const names = axes => axes.map(axis => axis.name).join(", then ");
    if (this.wraps) return say(pen, `${names(this.run.varied)}: in rows, from the top left`, width / 2, h + 16);
    if (across.length) ticksAcross(pen, across[0], left, w, h + 14);
    if (down.length) ticks(down[0], h, 22, (text, y) => say(pen, text, left - 6, Math.max(2 + y, 6), "right"));
    say(pen, names(across), left + w / 2, h + 32);
    say(pen, names(down), 8, h / 2, "center", names(down).length > 1 ? -Math.PI / 2 : 0);
  }

  tileAt({ offsetX, offsetY }) {
    const { left, w, h } = this.box, x = (offsetX - left) / w, y = (offsetY - 2) / h;
    if (x < 0 || x >= 1 || y < 0 || y >= 1) return undefined;
    return this.tiles[Math.floor(y * this.rows) * this.columns + Math.floor(x * this.columns)];
  }

  // Undefined for a key that has no meaning here.
  tileAfter(key) {
    const { tiles, columns, run } = this, at = tiles.indexOf(run.chosen);
    const to = { ArrowLeft: at - 1, ArrowRight: at + 1, ArrowUp: at - columns, ArrowDown: at + columns, Home: 0, End: tiles.length - 1 }[key];
    return to === undefined ? undefined : tiles[to] ?? run.chosen;
  }
}

// The result along one axis, through the chosen point, with a curve for each value of a short axis.
class Chart {
  constructor(run, canvas, select, legend) {
    Object.assign(this, { run, canvas, select, legend });
    const axes = run.varied, longest = Math.max(...axes.map(axis => axis.size));
    select.append(...axes.map(axis => element("option", axis.name)));
    select.selectedIndex = axes.findLastIndex(axis => axis.size === longest);
    select.parentNode.hidden = axes.length < 2;
    select.onchange = () => this.draw();
  }

  draw() {
    const { run } = this, { pen, width, height } = surface(this.canvas);
    const along = run.varied[this.select.selectedIndex];
    const by = run.varied.find(axis => axis !== along && axis.size <= PALETTE.length);
    const isTheta = by?.name === "Θ" && by.values.every(theta => theta in THETAS);
    const spread = (axis, tile) => axis ? axis.order.map((_, rank) => axis.moved(tile, rank)) : [tile];
    const curves = spread(by, run.chosen).map((first, n) => ({
      name: by?.at(first),
      colour: isTheta ? THETAS[by.values[by.order[n]]] : PALETTE[n],
      infinite: spread(along, first).some(tile => Math.abs(run.get(tile, "value")) === Infinity),
      unknown: spread(along, first).some(tile => Number.isNaN(run.get(tile, "value"))),
      marks: spread(along, first).flatMap((tile, rank) => {
        const mark = run.estimate(tile);
        return mark.n && Number.isFinite(mark.value) ? [{ rank, tile, ...mark }] : [];
      }),
    }));
    const marks = curves.flatMap(curve => curve.marks), infinite = curves.some(curve => curve.infinite);
    this.explain(curves, marks, infinite, run.varied.filter(axis => axis !== along && axis !== by));
    const nothing = infinite ? "The mean is infinite." : `No ${run.outline.statistic} here${run.state === "running" ? " yet" : ""}.`;
    this.canvas.ariaLabel = marks.length ? run.outline.measure : nothing;
    if (!marks.length) return say(pen, nothing, width / 2, height / 2);

    // The wide interval of a point's first few realisations may run off the chart.
    const settled = marks.filter(mark => mark.n > 3), ends = marks.map(mark => mark.value)
      .concat((settled.length ? settled : marks).flatMap(mark => [mark.low, mark.high])).filter(Number.isFinite);
    let low = ends.reduce((a, b) => Math.min(a, b)), high = ends.reduce((a, b) => Math.max(a, b));
    const margin = (high - low || Math.abs(high) || 1) * 0.08;
    low -= margin;
    high += margin;
    const unit = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = unit * [1, 2, 5, 10].find(n => (high - low) / (n * unit) <= 6), levels = [];
    for (let n = Math.ceil(low / step); n * step <= high; n++) levels.push(n * step);
    const left = widest(pen, levels.map(level => number(level, 9))) + 10;
    const w = width - left - 6, h = height - 40, size = along?.size ?? 1;
    const y = value => h * (high - Math.min(Math.max(value, low), high)) / (high - low);
    pen.strokeStyle = "#e6e9ed";
    for (const level of levels) {
      line(pen, [[left, y(level)], [left + w, y(level)]]);
      say(pen, number(level, 9), left - 6, Math.max(y(level), 6), "right");
    }
    if (along) {
      ticksAcross(pen, along, left, w, h + 12);
      say(pen, along.name, left + w / 2, h + 30);
    }
    const room = w / size, radius = Math.min(Math.max(room / 5, 1), 3.5);
    let ring;
    curves.forEach(({ colour, marks }, n) => {
      const shift = (n - (curves.length - 1) / 2) * Math.min(room / 2 / curves.length, 7);
      const x = mark => left + (mark.rank + 0.5) * room + shift;
      Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 1, globalAlpha: 0.35 });
      if (room > 4 && along?.name !== "sample") line(pen, marks.map(mark => [x(mark), y(mark.value)]));
      for (const mark of marks) {
        const at = x(mark), middle = y(mark.value), { isBound } = mark;
        if (mark.tile === run.chosen && run.size > 1) ring = [at, middle];
        const top = isBound ? middle : y(mark.high), bottom = y(mark.low);
        pen.globalAlpha = room > 4 ? 1 : 0.25;
        if (bottom > top) {
          pen.fillRect(at - 0.75, top, 1.5, bottom - top);
          if (room > 12) for (const end of [top, bottom]) if (end > 0 && end < h) pen.fillRect(at - 4, end - 0.5, 8, 1);
        }
        pen.globalAlpha = 1;
        if (!isBound && room < 2) { pen.fillRect(at - 1, middle - 1, 2, 2); continue; }
        pen.beginPath();
        if (isBound) for (const [dx, dy] of [[-1.5, 1], [1.5, 1], [0, -2]]) pen.lineTo(at + dx * radius, middle + dy * radius);
        else pen.arc(at, middle, radius, 0, 2 * Math.PI);
        pen.fill();
      }
    });
    if (!ring) return;
    Object.assign(pen, { strokeStyle: CHOSEN, lineWidth: 2, globalAlpha: 1 }).beginPath();
    pen.arc(...ring, 8, 0, 2 * Math.PI);
    pen.stroke();
  }

  explain(curves, marks, infinite, fixed) {
    const unknown = curves.some(curve => curve.unknown);
    const { outline, summary, chosen } = this.run;
    const notes = [
      `${capital(outline.statistic)}s, with 95% intervals.`,
      marks.some(mark => mark.isBound) && "▲ is a lower bound: some realisations ended first.",
      infinite && "An infinite mean has no mark.",
      unknown && `A point whose ${outline.statistic} is not known has no mark.`,
      outline.most < outline.realisations && `From each point's first ${whole(outline.most)} realisations.`,
      summary.is_behind && "Some finished realisations are not counted yet.",
      fixed.length && `At ${fixed.map(axis => axis.at(chosen)).join(", ")}; click the map to move.`,
    ];
    const keys = curves.filter(curve => curve.name).map(({ name, colour }) => {
      const swatch = element("i");
      swatch.style.background = colour;
      return element("span", swatch, " ", name);
    });
    this.legend.replaceChildren(...keys, ...notes.filter(Boolean).map(note => element("span", note)));
  }
}

class Run {
  constructor(outline, ordinal) {
    this.outline = outline;
    this.node = document.getElementById("run").content.firstElementChild.cloneNode(true);
    this.axes = outline.axes.map(axis => new Axis(axis));
    this.varied = this.axes.filter(axis => axis.size > 1);
    this.size = product(this.axes);
    this.column = Object.fromEntries(outline.columns.map((name, n) => [name, n]));
    this.table = new Float32Array(this.size * outline.columns.length);
    this.map = new GridMap(this, this.part("map"));
    this.chart = new Chart(this, this.part("chart"), this.node.querySelector("select"), this.part("legend"));
    const canvas = this.part("map"), pooled = this.axes.reduce((n, axis) => n * axis.stride, 1);
    canvas.onmousemove = event => this.describe(this.hovered = this.map.tileAt(event));
    canvas.onmouseleave = () => this.describe(this.hovered = undefined);
    canvas.onclick = event => this.choose(this.map.tileAt(event));
    canvas.onkeydown = event => {
      if (!event.altKey && this.choose(this.map.tileAfter(event.key))) event.preventDefault();
    };
    canvas.onfocus = canvas.onblur = event => { this.part("point").ariaLive = event.type === "focus" ? "polite" : "off"; };
    for (const node of this.node.querySelectorAll(".verdicts")) node.hidden = !outline.precision;
    this.set({
      title: outline.title || "Untitled study",
      began: `run ${ordinal}, begun ${new Date(1000 * outline.began).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "medium" })}`,
      goal: outline.precision ? `Each point runs until it has ${outline.precision}, or ${plural(outline.limit, "realisation")}.` : "",
      store: outline.store.split(/[\\/]/).findLast(Boolean) ?? "in memory",
      measure: outline.measure ?? "",
      pooled: pooled > 1 ? `A tile is ${whole(pooled)} points, with the result of its first.` : "",
    });
    this.part("store").title = outline.store;
    this.part("result").hidden = !outline.measure;
  }

  part(name) { return this.node.querySelector(`.${name}`); }
  set(texts) { for (const name in texts) write(this.part(name), texts[name]); }
  get(tile, name) { return this.table[tile * this.outline.columns.length + this.column[name]]; }
  estimate(tile) {
    const get = name => this.get(tile, name);
    const isBound = get("high") === Infinity && Number.isFinite(get("value")) && !this.outline.precision;
    return { n: get("n"), value: get("value"), low: get("low"), high: get("high"), censored: get("censored"), isBound };
  }

  choose(tile) {
    if (tile === undefined) return false;
    Object.assign(this, { chosen: tile, hovered: undefined }).draw();
    return true;
  }

  take({ summary, pages, age }) {
    const { outline } = this, isNew = ["is_behind", "state"].some(key => this.summary?.[key] !== summary[key]);
    if (JSON.stringify(summary.failures) + summary.failed !== this.listed) this.list(summary);
    this.summary = summary;
    for (const page in pages) {
      this.table.set(new Float32Array(bytesOf(pages[page]).buffer), page * outline.page * outline.columns.length);
    }
    this.chosen ??= this.map.tiles.find(tile => this.get(tile, "share") >= 0) ?? 0;
    const isSilent = summary.state === "running" && age > SILENT_SECONDS;
    this.report(isSilent ? "silent" : summary.state, age);
    if (isNew || Object.keys(pages).length) this.draw();
  }

  report(state, age) {
    const { outline, summary } = this, isLive = state === "running";
    const words = { silent: `no word for ${duration(age)}`, failed: "finished, with failures" };
    const about = outline.precision && summary.done < summary.wanted ? "about " : "";
    const percent = `${Math.floor(summary.share * 1000) / 10}%`, before = outline.earlier / summary.wanted;
    const left = summary.left === null ? "time left unknown" : `${about}${duration(summary.left)} left`;
    const undecided = summary.is_behind ? "running or not yet read" : isLive ? "to go" : "unfinished";
    this.set({
      state: words[state] ?? state,
      error: summary.error,
      share: `${about}${percent} done`,
      done: `${whole(summary.done)} of ${about}${plural(summary.wanted, "realisation")}`
        + (outline.earlier ? `, ${whole(outline.earlier)} from earlier runs` : "")
        + (summary.under_way ? `, ${whole(summary.under_way)} under way` : ""),
      left: isLive ? left : duration(summary.elapsed),
      elapsed: isLive ? `${duration(summary.elapsed)} gone` : "in this run",
      rate: summary.rate === null ? "–" : large(summary.rate),
      events: "events a second",
      failed: `${whole(summary.failed)} failed`,
      points: `of ${plural(outline.points, "point")}`,
      precise: `${whole(summary.precise)} precise`,
      missed: `${whole(summary.missed)} missed it at the limit`
        + (summary.undecided ? `, ${whole(summary.undecided)} ${undecided}` : ""),
    });
    this.part("events").title = `${whole(summary.events)} in this run`;
    this.heading = `${percent} ${outline.title}`;
    this.part("state").dataset.state = this.state = state;
    this.part("failed").classList.toggle("some", summary.failed > 0);
    this.part("bar").setAttribute("aria-valuenow", 100 * summary.share);
    this.part("earlier").style.width = `${100 * before}%`;
    this.part("now").style.width = `${100 * (summary.share - before)}%`;
  }

  list({ failures, failed }) {
    this.listed = JSON.stringify(failures) + failed;
    const items = failures.map(([where, message]) => element("li", element("b", where), ": ", message));
    if (failed > failures.length) items.push(element("li", `and ${whole(failed - failures.length)} more`));
    this.part("failures").replaceChildren(...items);
  }

  draw() {
    this.part("outside").hidden = !this.map.tiles.some(tile => this.get(tile, "share") < 0);
    this.map.draw();
    if (this.outline.measure) this.chart.draw();
    this.describe(this.hovered);
  }

  describe(tile = this.chosen) {
    const share = this.get(tile, "share"), { n, value, low, high, censored, isBound } = this.estimate(tile);
    const where = this.axes.map(axis => axis.at(tile)).join(", "), { precision, statistic } = this.outline;
    const verdict = this.get(tile, "verdict"), failed = this.get(tile, "failed");
    let text = share < 0 ? "not in this run" : `${Math.floor(100 * share)}% done`;
    if (verdict) text = verdict > 0 ? "precise" : "missed the precision at the limit";
    else if (precision && share >= 0 && share < 1) text = `${this.state === "running" && share && !failed ? "running, " : ""}about ${text}`;
    if (failed) text += ", and failed";
    if (n) {
      const digits = Math.min(Math.max(Math.ceil(Math.log10(Math.abs(value) / (value - low))) + 2 || 4, 3), 7);
      if (Number.isNaN(value)) text += `. No ${statistic}`;
      else text += `. ${capital(statistic)} ${isBound ? "at least " : ""}${number(value, digits)}`;
      if (high >= low && Number.isFinite(value)) text += ` (${number(low, digits)} to ${number(high, digits)})`;
      text += ` of ${plural(n, "realisation")}`;
      if (censored) text += `, ${whole(censored)} censored${precision ? " or without a value" : ""}`;
      else if (Number.isNaN(value) && !precision) text += ", which hold both ∞ and −∞";
    }
    this.set({ point: `${where}${where && ": "}${text}.` });
  }
}

const runs = new Map();

function notify(text) {
  const notice = document.getElementById("notice");
  write(notice, text);
  notice.hidden = !text;
}

function showWorkers({ workers, processes, threads, runs }) {
  const silent = new Set(runs.flatMap(run => run.summary.state === "running" ? run.summary.silent : []));
  const items = workers.map(({ name, address, threads, cpu, memory }) => {
    const load = silent.has(address) ? "silent" : `${Math.round(cpu)}% CPU, ${whole(Math.round(memory / 1e6))} MB`;
    const title = name === address || /^\d+$/.test(name) ? address : `${name} at ${address}`;
    return element("li", title, element("span", `${plural(threads, "thread")}, ${load}`));
  });
  if (processes > workers.length) items.push(element("li", `and ${whole(processes - workers.length)} more`));
  document.getElementById("workers").replaceChildren(...items);
  write(document.getElementById("count"), processes ? `${whole(processes)}, with ${plural(threads, "thread")}` : "none yet");
}

function show(state) {
  const listed = new Set(state.runs.map(run => run.id));
  for (const [id, run] of runs) if (!listed.has(id)) { run.node.remove(); runs.delete(id); }
  for (const news of state.runs) {
    if (!runs.has(news.id)) {
      runs.set(news.id, new Run(JSON.parse(news.outline), news.number));
      document.getElementById("runs").prepend(runs.get(news.id).node);
    }
    runs.get(news.id).take(news);
  }
  showWorkers(state);
  notify(runs.size ? "" : "No study has begun. A run appears here once a worker has started and compiled its model.");
  document.title = [...runs.values()].findLast(run => run.state === "running")?.heading ?? "Sweep";
}

async function follow() {
  for (let cursor = ""; ;) {
    let state;
    try {
      state = await (await fetch(`sweep/state?since=${cursor}`, { signal: AbortSignal.timeout(30000) })).json();
    } catch {
      const live = [...runs.values()].filter(run => run.state === "running");
      for (const run of live) run.report("out of reach", 0);
      const isOver = runs.size && [...runs.values()].every(run => run.summary.state !== "running");
      notify(`${isOver ? "The run is over, and its scheduler has closed" : "The scheduler does not answer"}. This is the last that it showed.`);
      cursor = "";
      await new Promise(resolve => setTimeout(resolve, 2000));
      continue;
    }
    cursor = state.cursor;
    show(state);
  }
}

addEventListener("resize", () => runs.forEach(run => run.draw()));
follow();
