// Turns each figure that has data-chart into a canvas that can be read and zoomed. Names only ever become text.
"use strict";
const WIDTH = 520, HEIGHT = 340, LEFT = 78, RIGHT = 20, TOP = 26, BOTTOM = 44;
const DASHES = [[], [7, 3], [8, 3, 2, 3], [2, 3]];
const PREFIXES = ["a", "f", "p", "n", "µ", "m", "", "k", "M", "G", "T"];

// A value with its unit, which gets the prefix that suits `size`.
function withUnit(axis, value, digits, size = value) {
  const step = Math.floor(Math.log10(Math.abs(size) * 1.000001) / 3), prefix = axis.prefixed ? PREFIXES[step + 6] : undefined;
  const number = Number((prefix === undefined ? value : value / 1000 ** step).toPrecision(digits));
  const isPlain = !number || (Math.abs(number) >= 1e-3 && Math.abs(number) < 1e5);
  return [isPlain ? String(number) : number.toExponential().replace("+", ""), (prefix ?? "") + axis.unit];
}

function ticks(axis, [low, high]) {
  if (axis.log && high - low > 1.5) {
    const step = Math.ceil((high - low) / 6), found = [];
    for (let power = Math.ceil(low / step) * step; power <= high; power += step) found.push(10 ** power);
    return found;
  }
  [low, high] = axis.log ? [10 ** low, 10 ** high] : [low, high];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = decade * [1, 2, 5, 10].find(factor => factor * decade * 7 >= high - low), first = Math.ceil(low / step);
  return Array.from({ length: 8 }, (_, k) => (first + k) * step).filter(value => value <= high);
}

function liveChart(figure) {
  const chart = JSON.parse(figure.dataset.chart), axes = [chart.x, chart.y], hidden = new Set();
  const add = (parent, tag, className) => parent.appendChild(Object.assign(document.createElement(tag), { className }));
  const canvas = add(figure, "canvas", ""), legend = add(figure, "div", "legend"), tip = add(figure, "div", "tip");
  const pen = canvas.getContext("2d"), ratio = Math.max(window.devicePixelRatio, 2);
  Object.assign(canvas, { width: WIDTH * ratio, height: HEIGHT * ratio });
  canvas.style.width = `${WIDTH}px`;
  canvas.setAttribute("aria-label", figure.querySelector("img").alt);
  figure.querySelector("img").remove();
  tip.hidden = true;

  const ends = [[LEFT, WIDTH - RIGHT], [HEIGHT - BOTTOM, TOP]];
  const scaled = (k, value) => (axes[k].log ? Math.log10(value) : value);
  const pixel = (k, value) => ends[k][0] + ((scaled(k, value) - view[k][0]) / (view[k][1] - view[k][0])) * (ends[k][1] - ends[k][0]);
  const place = (k, at) => view[k][0] + ((at - ends[k][0]) / (ends[k][1] - ends[k][0])) * (view[k][1] - view[k][0]);
  const shown = () => chart.lines.filter(line => !hidden.has(line.label));
  const points = line => line.x.map((x, n) => (x === null || line.y[n] === null ? null : [x, line.y[n]]));
  let view, dragged = null;

  function showAll() {
    view = [0, 1].map(k => {
      const values = shown().flatMap(points).filter(Boolean).map(point => scaled(k, point[k]));
      const [low, high] = values.length ? [Math.min, Math.max].map(pick => values.reduce((a, b) => pick(a, b))) : [0, 1];
      const margin = Math.max(0.04 * (high - low), 1e-6 * Math.abs(high)) || 1;
      return [low - margin, high + margin];
    });
    draw();
  }

  function drawAxis(k) {
    const axis = axes[k], values = ticks(axis, view[k]), isWide = axis.log && view[k][1] - view[k][0] > 1.5;
    const size = Math.max(...values.map(Math.abs)), inTicks = isWide && axis.prefixed;
    Object.assign(pen, { strokeStyle: "#e4e4e4", textAlign: k ? "right" : "center" });
    for (const value of values) {
      const at = pixel(k, value), [number, unit] = withUnit(axis, value, 9, isWide ? value : size);
      pen.stroke(new Path2D(k ? `M${LEFT} ${at}H${WIDTH - RIGHT}` : `M${at} ${TOP}V${HEIGHT - BOTTOM}`));
      pen.fillText(inTicks ? `${number} ${unit}` : number, k ? LEFT - 5 : at, k ? at : HEIGHT - BOTTOM + 12);
    }
    const unit = inTicks ? "" : withUnit(axis, size, 1)[1];
    pen.save();
    pen.translate(k ? 9 : (LEFT + WIDTH - RIGHT) / 2, k ? (TOP + HEIGHT - BOTTOM) / 2 : HEIGHT - 11);
    pen.rotate((-k * Math.PI) / 2);
    pen.textAlign = "center";
    pen.fillText(axis.name + (unit ? ` (${unit})` : ""), 0, 0, k ? HEIGHT - 30 : WIDTH);
    pen.restore();
  }

  function drawLine(line) {
    const path = new Path2D(), dots = new Path2D(), radius = line.points ? 3.2 : 2;
    let isDown = false;
    for (const point of points(line)) {
      if (point) {
        const x = pixel(0, point[0]), y = pixel(1, point[1]);
        isDown ? path.lineTo(x, y) : path.moveTo(x, y);
        dots.moveTo(x + radius, y);
        if (line.points || line.x.length < 40) dots.arc(x, y, radius, 0, 7);
      }
      isDown = Boolean(point);
    }
    Object.assign(pen, { strokeStyle: line.colour, fillStyle: line.colour, lineWidth: line.points ? 1 : 1.6 });
    pen.setLineDash(line.points ? [] : DASHES[line.dash]);
    pen.stroke(line.points ? dots : path);
    if (!line.points) pen.fill(dots);
  }

  function draw() {
    const frame = new Path2D(`M${LEFT} ${TOP}H${WIDTH - RIGHT}V${HEIGHT - BOTTOM}H${LEFT}Z`);
    figure.dataset.view = JSON.stringify(view);
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, WIDTH, HEIGHT);
    Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle", fillStyle: "#222", lineWidth: 1 });
    [0, 1].forEach(drawAxis);
    Object.assign(pen, { strokeStyle: "#444", textAlign: "center" });
    pen.fillText(chart.title, (LEFT + WIDTH - RIGHT) / 2, 12, WIDTH - LEFT);
    pen.stroke(frame);
    pen.save();
    pen.clip(frame);
    shown().forEach(drawLine);
    pen.restore();
  }

  function pointer(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top].map(at => (at * WIDTH) / box.width);
  }

  function hover(at) {
    let best = { distance: 40 };
    for (const line of shown()) {
      for (const point of points(line).filter(Boolean)) {
        const x = pixel(0, point[0]), y = pixel(1, point[1]), distance = Math.hypot(x - at[0], y - at[1]);
        if (distance < best.distance) best = { distance, line, point, x, y };
      }
    }
    tip.hidden = !best.line;
    if (!best.line) return;
    const readings = axes.map((axis, k) => `${axis.name}: ${withUnit(axis, best.point[k], 6).join(" ")}`);
    tip.textContent = [best.line.label, ...readings].filter(Boolean).join("\n");
    const scale = canvas.clientWidth / WIDTH;
    Object.assign(tip.style, { left: `${scale * Math.min(best.x + 10, WIDTH - 200)}px`, top: `${scale * best.y + 10}px` });
    pen.strokeStyle = best.line.colour;
    pen.strokeRect(best.x - 4, best.y - 4, 8, 8);
  }

  canvas.onmousedown = event => (dragged = pointer(event));
  canvas.onmousemove = event => {
    const at = pointer(event);
    draw();
    dragged ? pen.strokeRect(...dragged, at[0] - dragged[0], at[1] - dragged[1]) : hover(at);
  };
  canvas.onmouseup = event => {
    const at = pointer(event), from = dragged ?? at;
    view = view.map((span, k) => {
      const chosen = [place(k, from[k]), place(k, at[k])].sort((a, b) => a - b);
      return Math.abs(at[k] - from[k]) > 5 && chosen[1] - chosen[0] > 1e-9 * Math.abs(chosen[0]) ? chosen : span;
    });
    dragged = null;
    draw();
  };
  canvas.onmouseleave = () => ((dragged = null), (tip.hidden = true), draw());
  canvas.ondblclick = showAll;
  for (const line of new Map(chart.lines.filter(line => line.label).map(line => [line.label, line])).values()) {
    const button = add(legend, "button", ""), mark = add(button, "span", "");
    mark.textContent = line.points ? "○ " : ["━━ ", "╍╍ ", "━· ", "┈┈ "][line.dash];
    mark.style.color = line.colour;
    button.append(line.label);
    button.onclick = () => {
      button.classList.toggle("off") ? hidden.add(line.label) : hidden.delete(line.label);
      showAll();
    };
  }
  showAll();
}

document.querySelectorAll("figure[data-chart]").forEach(liveChart);
