// Brings to life the maps that interactive_map.py writes. All wording and numbers come from there.
document.querySelectorAll(".sae-map:not([data-ready])").forEach((root) => {
  "use strict";
  root.dataset.ready = "true";
  const DEEPEST_ZOOM = 32;
  const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  const data = JSON.parse(root.querySelector("script[type='application/json']").textContent);
  const part = (name) => root.querySelector(`.sae-map-${name}`);
  const control = (name) => root.querySelector(`[name=${name}]`);
  const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
  const canvas = part("canvas");
  const tip = part("tip");
  const groups = [...root.querySelectorAll(".sae-map-level")];
  let level, view, paths, marks, width, height, centre;
  let chosen = -1;
  let zoom = 1;
  let drag = null;

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  function showLevel() {
    const index = Number(control("level").value);
    level = data.levels[index];
    groups.forEach((group, i) => (group.style.display = i === index ? "" : "none"));
    paths = [...groups[index].firstElementChild.children];
    marks = groups[index].querySelector(".sae-map-marks");
    const resized = level.size[0] !== width || level.size[1] !== height;
    [width, height] = level.size;
    canvas.style.aspectRatio = clamp(width / height, 0.8, 1.8).toFixed(2);
    const options = level.names
      .map((name, i) => new Option(name, i))
      .filter((option) => option.text)
      .sort((a, b) => a.text.localeCompare(b.text, undefined, { numeric: true }));
    control("area").replaceChildren(new Option("", -1), ...options);
    const menu = control("indicator");
    [...menu.options].forEach((option, i) => (option.disabled = !level.views[i]));
    if (!level.views[menu.value]) menu.value = level.views.findIndex(Boolean);
    part("subtitle").textContent = level.subtitle;
    part("note").textContent = level.note;
    chosen = -1;
    showIndicator();
    if (resized) look(1, [width / 2, height / 2]);
  }

  function showIndicator() {
    view = level.views[control("indicator").value];
    const layer = view.layers[control("show").value];
    paths.forEach((path, i) => path.setAttribute("fill", layer.paints[layer.fills[i]]));
    marks.setAttribute("d", layer.marked.map((area) => paths[area].getAttribute("d")).join(""));
    part("footnote").textContent = view.footnote;
    part("key").firstElementChild.textContent = layer.title;
    part("legend").innerHTML = layer.legend; // Escaped when it was written.
    canvas.setAttribute("aria-label", layer.alt);
    choose(chosen);
  }

  function choose(area) {
    chosen = area;
    control("area").value = area;
    describe(area);
  }

  function describe(area, pointer) {
    const outline = area < 0 ? "" : paths[area].getAttribute("d");
    part("halo").setAttribute("d", outline);
    part("chosen").setAttribute("d", outline);
    if (area < 0) return tip.replaceChildren();
    const values = view.tips[area];
    const rows = values.map((value, i) => {
      const cells = values.length > 1 ? [view.headings[i], value] : [value];
      return element("div", ...cells.map((text) => element("span", text)));
    });
    tip.replaceChildren(element("strong", level.names[area]), ...rows);
    placeTip(pointer || onScreen(area));
  }

  function onScreen(area) {
    return new DOMPoint(...level.centres[area]).matrixTransform(canvas.getScreenCTM());
  }

  function placeTip({ x, y }) {
    const stage = part("stage").getBoundingClientRect();
    const above = y - stage.top - tip.offsetHeight - 22;
    const top = above >= 0 ? above : y - stage.top + 22;
    const left = x - stage.left - tip.offsetWidth / 2;
    tip.style.left = `${clamp(left, 0, stage.width - tip.offsetWidth)}px`;
    tip.style.top = `${clamp(top, 0, stage.height - tip.offsetHeight)}px`;
  }

  function look(newZoom, [x, y] = centre) {
    zoom = clamp(newZoom, 1, DEEPEST_ZOOM);
    const [w, h] = [width / zoom, height / zoom];
    centre = [clamp(x, w / 2, width - w / 2), clamp(y, h / 2, height - h / 2)];
    const box = [centre[0] - 0.52 * w, centre[1] - 0.52 * h, 1.04 * w, 1.09 * h];
    canvas.setAttribute("viewBox", box.join(" "));
    canvas.classList.toggle("zoomed", zoom > 1);
    const pixels = canvas.getScreenCTM()?.a;
    if (!pixels) return; // Not on the screen yet.
    for (const pattern of root.querySelector("svg").children) {
      pattern.setAttribute("patternTransform", `rotate(45) scale(${1 / pixels})`);
    }
    const bar = level.scales.find(([length]) => length * pixels <= 120);
    part("scale").textContent = bar ? bar[1] : "";
    if (bar) part("scale").style.width = `${bar[0] * pixels}px`;
    describe(chosen);
  }

  function zoomBy(factor) {
    look(zoom * factor, level.centres[chosen] || centre);
  }

  function goTo(area) {
    choose(area);
    if (area >= 0) look(zoom, level.centres[area]);
  }

  // The nearest area that way, where straying sideways counts double.
  function nearest([dx, dy]) {
    const [fromX, fromY] = level.centres[chosen] || centre;
    let [best, least] = [chosen, Infinity];
    level.centres.forEach(([x, y], area) => {
      const ahead = (x - fromX) * dx + (y - fromY) * dy;
      const cost = Math.abs(ahead) + 2 * Math.abs((x - fromX) * dy - (y - fromY) * dx);
      if ((ahead > 0 || chosen < 0) && cost < least) [best, least] = [area, cost];
    });
    return best;
  }

  canvas.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in DIRECTIONS) goTo(nearest(DIRECTIONS[event.key]));
    else if (event.key === "+" || event.key === "=") zoomBy(2);
    else if (event.key === "-") zoomBy(0.5);
    else if (event.key === "Escape") choose(-1);
    else return;
    event.preventDefault();
  });
  canvas.addEventListener("pointerdown", (event) => {
    drag = { x: event.clientX, y: event.clientY, centre, moved: false };
  });
  canvas.addEventListener("pointermove", (event) => {
    if (drag && event.buttons && zoom > 1) {
      const [dx, dy] = [event.clientX - drag.x, event.clientY - drag.y];
      const pixels = canvas.getScreenCTM().a;
      drag.moved ||= Math.hypot(dx, dy) > 5;
      if (drag.moved) look(zoom, [drag.centre[0] - dx / pixels, drag.centre[1] - dy / pixels]);
    } else if (event.pointerType !== "touch") {
      const area = paths.indexOf(event.target);
      if (area < 0) describe(chosen);
      else describe(area, { x: event.clientX, y: event.clientY });
    }
  });
  canvas.addEventListener("pointerleave", () => describe(chosen));
  canvas.addEventListener("click", (event) => {
    if (!drag?.moved) choose(paths.indexOf(event.target));
    drag = null;
  });
  control("level").addEventListener("change", showLevel);
  control("indicator").addEventListener("change", showIndicator);
  control("show").addEventListener("change", showIndicator);
  control("area").addEventListener("change", (event) => goTo(Number(event.target.value)));
  control("zoom_in").addEventListener("click", () => zoomBy(2));
  control("zoom_out").addEventListener("click", () => zoomBy(0.5));
  control("zoom_reset").addEventListener("click", () => look(1));

  showLevel();
  new ResizeObserver(() => look(zoom)).observe(part("stage"));
});
