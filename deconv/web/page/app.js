// The controls. The server holds the state: this asks for changes, and shows what it is told.
// Every text from a file is set as text, never as markup.
import { Viewer } from "./viewer.js";

const $ = (id) => document.getElementById(id);
const make = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const press = (button, pressed) => button.setAttribute("aria-pressed", Boolean(pressed));
const OWN_CONTROLS = ["strength", "refocus", "candidate"];
const viewer = new Viewer($("view"));
let state = { files: [] }, asked = {}, declared, frames = [], picking = null, turn = 0;

function tell(text) { Object.assign($("error"), { textContent: text, hidden: !text }); }

async function call(address, body) {
  const response = await fetch(address, body === undefined ? {} : { method: "POST", body })
    .catch(() => { throw new Error("deconv web has stopped: start it again, and open its new address"); });
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).error ?? "Open the whole address that deconv web printed.");
  return response;
}
const json = async (...request) => (await call(...request)).json();
addEventListener("unhandledrejection", (event) => { event.preventDefault(); tell(event.reason.message); });

// An answer that a later request has overtaken is out of date.
async function refresh(...request) {
  const own = ++turn, answer = await json(...request);
  if (own === turn) render(answer);
}

async function ask(changes, settings = {}) {
  const keeps = Object.keys(changes).length === 0 && Object.keys(settings).every((name) => name === "strength");
  const wanted = { ...asked, ...changes, settings: { ...asked.settings, ...(keeps ? {} : { candidate: "" }), ...settings } };
  tell("");
  const answer = await json("ask", JSON.stringify(wanted));
  [asked, turn] = [wanted, turn + 1];
  render(answer);
}

function open(files, combine = false) {
  Object.assign(viewer, { strokes: [], box: null, tool: null, showsMap: false, flipped: false });
  asked = { settings: {} };
  return ask({ files, combine });
}

async function send(files) {
  const numbers = [], role = picking;
  picking = null;
  for (const file of files) {
    if (file.size > declared.megabytes * 1e6) throw new Error(`${file.name}: it is over the limit of ${declared.megabytes} MB: name it after deconv web, or raise --max-upload`);
    numbers.push(await json(`upload?${new URLSearchParams({ name: file.name })}`, file));
  }
  if (!numbers.length) return;
  if (role) return ask({ sharp: null, kernel: null, [role]: numbers[0] });
  frames = numbers;
  await open([numbers[0]]);
}

async function download(name, suffix = "") {
  const response = await call(`download/${name}?${new URLSearchParams({ suffix })}`);
  const saved = JSON.parse(response.headers.get("X-Saved")), href = URL.createObjectURL(await response.blob());
  make("a", { href, download: saved.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  tell(saved.warnings.join("; "));
}

// Rebuilding a control would take the focus from it, so that waits for a change of what it shows.
function fill(element, content, children) {
  const key = JSON.stringify(content);
  if (element.dataset.shows !== key) element.replaceChildren(...children());
  element.dataset.shows = key;
}

function renderFiles() {
  const options = () => state.files.map((name, number) => new Option(name, number));
  fill($("file"), state.files, options);
  for (const [id, role] of [["sharp", "sharp"], ["kernelFile", "kernel"]]) {
    fill($(id), state.files, () => [new Option("None", ""), ...options(), new Option("Choose a file…", "new")]);
    if (document.activeElement !== $(id)) $(id).value = asked[role] ?? "";
  }
  if (document.activeElement !== $("file")) $("file").value = asked.files?.[0];
  $("file").hidden = !state.files.length;
  const stack = state.picture?.axes.length > 0 || asked.combine;
  Object.assign($("combine"), { hidden: frames.length < 2 && !stack, textContent: frames.length > 1 ? `Combine all ${frames.length}` : "Combine the planes" });
  press($("combine"), state.command === "combine");
}

function renderSettings() {
  const each = declared.settings[state.command].filter(({ name }) => !OWN_CONTROLS.includes(name));
  fill($("settings"), [state.command, asked.files], () => each.flatMap((setting, index) => {
    const control = setting.choices.length
      ? make("select", {}, new Option("automatic", ""), ...setting.choices.map((x) => new Option(x)))
      : make("input", { type: "text", placeholder: setting.name === "kernel" ? "such as disc:4" : setting.form.toLowerCase() || "automatic" });
    Object.assign(control, { name: setting.name, value: asked.settings?.[setting.name] ?? "" });
    const heading = setting.panel === each[index - 1]?.panel ? [] : [make("h3", {}, setting.panel)];
    return [...heading, make("label", { className: "field", title: setting.help }, setting.label, control)];
  }));
  const strength = Number(asked.settings?.strength || 1);
  if (document.activeElement !== $("strength")) $("strength").value = Math.log2(strength);
  $("strengthValue").value = (2 ** $("strength").value).toFixed(2);
  $("refocus").checked = asked.settings?.refocus === "yes";
  const chosen = Number(asked.settings?.candidate);
  fill($("candidates"), state.candidates, () => state.candidates.map(([source, gain], index) => make(
    "button", { title: "The gain that is expected", onclick: () => ask({}, { candidate: Number(asked.settings?.candidate) === index + 1 ? "" : index + 1 }) },
    make("span", {}, `${index + 1}. ${source}`), make("output", {}, `${gain > 0 ? "+" : ""}${gain.toFixed(1)} dB`),
  )));
  [...$("candidates").children].forEach((button, index) => press(button, index + 1 === chosen));
  $("rivals").hidden = !state.candidates.length;
}

function renderSharpness({ shape, reach, curves, figures }) {
  fill($("figures"), [shape, curves, figures], () => {
    [$("shape").textContent, $("reach").textContent] = [shape, reach];
    $("sharpness").querySelectorAll("polyline").forEach((line, index) => line.setAttribute(
      "points", (curves[index] ?? []).map((share, n, all) => `${100 * n / (all.length - 1)},${100 - 100 * share}`).join(" "),
    ));
    return figures.map((figure) => make("li", {}, figure));
  });
}

function updateLook() {
  const plane = [...$("planes").querySelectorAll("input")].map((input) => {
    input.previousSibling.value = `${Number(input.value) + 1} of ${Number(input.max) + 1}`;
    return input.value;
  });
  const look = { plane: plane.join(), stretch: $("stretch").value };
  if (JSON.stringify(look) !== JSON.stringify(viewer.look)) { viewer.look = look; viewer.changed(); }
}

function render(answer) {
  state = answer;
  [$("welcome").hidden, $("work").hidden] = [Boolean(state.versions), !state.versions];
  renderFiles();
  if (!state.versions) return;
  const axes = state.picture?.axes ?? [];
  fill($("planes"), axes, () => axes.map(({ name, length }) => make(
    "label", { className: "slider", hidden: length < 2 }, name, make("output"),
    make("input", { type: "range", max: length - 1, value: length >> 1, oninput: updateLook }),
  )));
  updateLook();
  viewer.show(state.picture, state.versions, state.covers);
  const texts = { verdict: state.verdict, commandLine: state.commandLine, message: state.message || (state.busy ? state.stage : "") };
  for (const [id, text] of Object.entries(texts)) if ($(id).textContent !== text) $(id).textContent = text;
  const address = `picture/kernel?version=${state.versions.kernel}`;
  if (state.versions.kernel && $("kernel").complete && !$("kernel").src.endsWith(address)) $("kernel").src = address;
  $("progress").value = state.fraction;
  if (state.sharpness) renderSharpness(state.sharpness);
  const shown = { sharpness: state.sharpness, kernel: state.versions.kernel, running: state.busy, again: !state.busy && !state.done, single: state.command === "deblur", stretching: state.picture?.measurement, saveMask: asked.strokes?.length };
  for (const [id, visible] of Object.entries(shown)) $(id).hidden = !visible;
  $("save").disabled = $("saveKernel").disabled = !state.done;
  $("map").disabled = !state.versions.map;
  document.title = `${state.files[asked.files?.[0]] ?? ""} · deconv`;
  renderSettings();
}

function change(properties) { Object.assign(viewer, properties).changed(); }
function mark() { change({ tool: null }); return ask({ strokes: structuredClone(viewer.strokes), box: viewer.box }); }

viewer.addEventListener("marked", () => viewer.tool === "box" && viewer.box && mark());
viewer.addEventListener("drawn", ({ detail: parts }) => {
  const mapped = viewer.showsMap && state.versions.map;
  $("left").hidden = !mapped && viewer.divider === 0;
  $("left").textContent = mapped ? `Blur that was undone: blue is little, yellow ${Math.round(state.widest)} px` : "Before";
  $("right").hidden = mapped || viewer.divider >= viewer.width;
  $("right").textContent = state.done ? "After" : "After (preview)";
  $("zoom").value = `${Math.round(100 * viewer.scale * devicePixelRatio)}%`;
  $("split").value = viewer.split;
  $("apply").hidden = !(viewer.tool === "brush" && viewer.strokes.length);
  $("unmark").hidden = !(viewer.box || viewer.strokes.length);
  for (const id of ["brush", "box"]) press($(id), viewer.tool === id);
  press($("map"), viewer.showsMap);
  for (const name of ["before", "after", "preview"]) $("view").dataset[name] = parts[name]?.version ?? 0;
});

const pick = (role = null) => { picking = role; $("picker").click(); };
const useTool = (tool) => { change({ tool: viewer.tool === tool ? null : tool }); $("view").focus(); };
const actions = {
  open: () => pick(), choose: () => pick(),
  sample: async () => open((frames = [await json("sample", "")])),
  combine: () => state.command === "combine" ? open([asked.files[0]]) : open(frames.length > 1 ? frames : asked.files, true),
  cancel: () => refresh("cancel", ""), again: () => ask({}),
  // With the divider in the picture, the first flip takes it away.
  flip: () => change({ flipped: !viewer.flipped, split: 0, showsMap: false }),
  map: () => change({ showsMap: !viewer.showsMap && !$("map").disabled }),
  in: () => viewer.zoom(1.5), out: () => viewer.zoom(1 / 1.5), fit: () => viewer.fit(), pixels: () => viewer.pixels(),
  brush: () => useTool("brush"), box: () => useTool("box"), apply: mark,
  unmark: () => { change({ strokes: [], box: null }); return mark(); },
  save: () => download("result", $("suffix").value), saveKernel: () => download("kernel"), saveMask: () => download("mask"),
  copy: () => navigator.clipboard.writeText(state.commandLine),
};
for (const [id, action] of Object.entries(actions)) $(id).onclick = action;

$("picker").onchange = ({ target }) => { const files = [...target.files]; target.value = ""; return send(files); };
$("file").onchange = ({ target }) => open([Number(target.value)]);
$("split").oninput = ({ target }) => change({ split: Number(target.value), flipped: false });
$("stretch").oninput = updateLook;
$("strength").oninput = renderSettings;
$("strength").onchange = ({ target }) => ask({}, { strength: (2 ** target.value).toFixed(2) });
$("refocus").onchange = ({ target }) => ask({}, { refocus: target.checked ? "yes" : "" });
$("settings").onchange = ({ target }) => ask({}, { [target.name]: target.value });
$("settings").onsubmit = (event) => event.preventDefault();
for (const [id, role] of [["sharp", "sharp"], ["kernelFile", "kernel"]]) {
  $(id).onchange = ({ target }) => {
    if (target.value !== "new") return ask({ sharp: null, kernel: null, [role]: target.value ? Number(target.value) : null });
    target.blur();
    return pick(role);
  };
}

const KEYS = { " ": "flip", f: "flip", m: "map", b: "brush", "+": "in", "=": "in", "-": "out", 0: "fit", 1: "pixels", o: "open" };
const ARROWS = { ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60] };
addEventListener("keydown", (event) => {
  const { key, target } = event, onPicture = target === $("view") || target === document.body;
  if (event.ctrlKey || event.metaKey || event.altKey || target.matches("select, input[type=text]")) return;
  if (key === "Escape") viewer.tool ? change({ tool: null }) : state.busy && actions.cancel();
  else if (key === "Enter" && onPicture && viewer.tool) {
    if (viewer.tool === "box") change({ box: viewer.visible, strokes: [] });
    mark();
  } else if (ARROWS[key] && onPicture) viewer.pan(...ARROWS[key]);
  else if (KEYS[key] && (onPicture || key !== " ")) actions[KEYS[key]]();
  else return;
  event.preventDefault();
});
const dropping = (over) => (event) => { event.preventDefault(); document.body.classList.toggle("dropping", over); };
addEventListener("dragover", dropping(true));
addEventListener("dragleave", dropping(false));
addEventListener("drop", (event) => { dropping(false)(event); picking = null; send([...event.dataTransfer.files]); });
addEventListener("paste", (event) => { picking = null; send([...event.clipboardData.files]); });

declared = await json("settings");
$("limit").textContent = declared.megabytes.toLocaleString("en");
state = await json("state");
[asked, frames] = [state.asked ?? {}, state.files.map((_, number) => number)];
Object.assign(viewer, { strokes: structuredClone(asked.strokes ?? []), box: asked.box ?? null });
render(state);
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, state.busy ? 80 : 400));
  await refresh(`state?visible=${viewer.picture ? viewer.urgent : ""}`).catch((error) => tell(error.message));
}
