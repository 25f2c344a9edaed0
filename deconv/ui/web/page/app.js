// The controls. The server holds the state: this asks for changes, and shows what it is told.
import { address, call, declared, json, tab } from "./calls.js";
import { $, fill, make, notice, press, say } from "./elements.js";
import { dropped, named, upload, uploadAll } from "./files.js";
import { refused, showRemarks, showSliders, textOf, writeForm } from "./form.js";
import { Viewer } from "./viewer.js";

const OF_ONE_PICTURE = { candidate: "", region: "", series: "", reference: "" };
const KEEP_THE_KERNEL = ["strength", "amount", "candidate"];
const ROLES = { sharp: "sharp", kernelFile: "kernel" };
const viewer = new Viewer($("view"), tab);
let state, asked = {}, picking = null, edited = null, queue = Promise.resolve();

const tell = (text) => notice("error", text);
addEventListener("unhandledrejection", (event) => { event.preventDefault(); tell(event.reason.message); });

// One after another, so that each starts from what the one before has changed, and no answer is late.
function inTurn(action) {
  const done = queue.then(action);
  queue = done.catch(() => {});
  return done;
}

const refresh = (...request) => inTurn(async () => render(await json(...request)));

async function send(wanted) {
  tell("");
  const answer = await json("ask", {}, JSON.stringify(wanted));
  asked = wanted;
  render(answer);
}

const ask = (changes, settings = {}) => inTurn(async () => {
  const keeps = Object.keys(changes).length === 0 && Object.keys(settings).every((name) => KEEP_THE_KERNEL.includes(name));
  [edited = null] = Object.keys(settings);
  try {
    await send({ ...asked, ...changes, settings: { ...asked.settings, ...(keeps ? {} : { candidate: "" }), ...settings } });
    refused.delete(edited);
  } catch (error) {
    if (!error.field) throw error;
    refused.set(error.field, error.message);
  } finally {
    showChosenFiles();
    render(state);
  }
});

// The settings and the kernel file stay. Marks and a sharp shot belong to one picture.
const open = (files, combine = false) => inTurn(async () => {
  await send({ files, combine, kernel: asked.kernel, settings: { ...asked.settings, ...OF_ONE_PICTURE } }).finally(showChosenFiles);
  change({ tool: null, showsMap: false, flipped: false });
  showAsked();
});

function showAsked() {
  edited = null;
  change({ strokes: structuredClone(asked.strokes ?? []), box: asked.box ?? null });
  writeForm(state.command ?? "deblur", asked.settings ?? {});
  showChosenFiles();
}

async function take(files) {
  const { pictures, faults } = await uploadAll(files);
  if (pictures.length) await open([pictures[0]]);
  tell(faults.join("; "));
}

async function combine() {
  const [picture] = asked.files;
  if (state.command === "combine") return open([picture]);
  if (state.picture?.axes.length) return open([picture], true);
  notice("activity", "Looking for the other frames of this scene…");
  const frames = await json("burst", { file: picture }).finally(() => notice("activity", ""));
  if (asked.files[0] !== picture) return;
  await open(frames, true);
  if (frames.length < 2) tell("No picture beside this one shows the same scene. Tick its other frames, if it has any.");
}

// The picture that names the result stays the first, while it is among them.
function useFrames(frames) {
  const first = frames.filter((number) => number === asked.files[0]);
  return open([...new Set([...first, ...frames])], true);
}

const download = (name, suffix = "") => inTurn(async () => {
  const response = await call(`download/${name}`, { suffix });
  const saved = JSON.parse(response.headers.get("X-Saved")), href = URL.createObjectURL(await response.blob());
  make("a", { href, download: saved.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  tell(saved.warnings.join("; "));
});

const pictures = () => [...state.shoots.keys()].filter((number) => state.shoots[number]);

function showChosenFiles() {
  $("file").value = asked.files?.[0] ?? "";
  $("file").title = state.files[asked.files?.[0]] ?? "";
  for (const [id, role] of Object.entries(ROLES)) $(id).value = asked[role] ?? "";
}

function renderFiles() {
  const options = (numbers) => numbers.map((number) => new Option(state.files[number], number));
  const prompt = () => Object.assign(new Option("Choose a picture", ""), { disabled: true, hidden: true });
  const refilled = [
    fill($("file"), state.files, () => [prompt(), ...options(pictures())]),
    ...Object.keys(ROLES).map((id) => fill($(id), state.files, () => [new Option("None", ""), new Option("Choose a file…", "new"), ...options([...state.files.keys()])])),
  ];
  if (refilled.includes(true)) showChosenFiles();
  const combines = state.command === "combine", planes = state.picture?.axes.length > 0;
  $("file").hidden = !pictures().length;
  $("combine").hidden = !state.versions || state.video || !(combines || planes || pictures().length > 1);
  say($("combine"), planes ? "Combine the planes" : "Combine");
  press($("combine"), combines);
  $("set").hidden = !combines || state.video || pictures().length < 2;
  if (!$("set").hidden) renderFrames();
}

function renderFrames() {
  const list = $("frames");
  say($("setSize"), `Frames: ${asked.files.length} of ${pictures().length} pictures`);
  fill(list, state.files, () => pictures().map((value) => make("label", {}, make("input", { type: "checkbox", value }), ` ${state.files[value]}`)));
  if (list.asked === asked) return;
  for (const box of list.querySelectorAll("input")) box.checked = asked.files.includes(Number(box.value));
  if (list.asked?.files[0] !== asked.files[0]) list.scrollTop = list.querySelector(":checked")?.parentElement.offsetTop;
  list.asked = asked;
}

function renderCandidates() {
  fill($("candidates"), state.candidates, () => state.candidates.map(([source, gain], index) => make(
    "button", { title: "The gain that is expected", onclick: () => ask({}, { candidate: Number(asked.settings?.candidate) === index + 1 ? "" : index + 1 }) },
    make("span", {}, `${index + 1}. ${source}`), make("b"), make("output", {}, `${gain > 0 ? "+" : ""}${gain.toFixed(1)} dB`),
  )));
  [...$("candidates").children].forEach((button, index) => {
    press(button, index + 1 === state.inUse);
    say(button.querySelector("b"), index + 1 === state.inUse ? "in use" : "");
  });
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

// The server lets go of a tab that has long been silent.
function forget() {
  if (!asked.files) return;
  delete asked.files;
  showChosenFiles();
}

function render(answer) {
  state = answer;
  [$("welcome").hidden, $("work").hidden] = [Boolean(state.versions), !state.versions];
  renderFiles();
  if (!state.versions) return forget();
  const axes = state.picture?.axes ?? [];
  fill($("planes"), axes, () => axes.map(({ name, length }) => make(
    "label", { className: "slider", hidden: length < 2 }, name, make("output"),
    make("input", { type: "range", max: length - 1, value: length >> 1, oninput: updateLook }),
  )));
  updateLook();
  viewer.show(state.picture, state.versions, state.covers);
  const texts = { verdict: state.verdict, commandLine: state.commandLine, message: state.message || (state.busy ? state.stage : "") };
  for (const [id, text] of Object.entries(texts)) say($(id), text);
  const source = address("picture/kernel", { version: state.versions.kernel });
  if (state.versions.kernel && $("kernel").complete && !$("kernel").src.endsWith(source)) $("kernel").src = source;
  $("progress").value = state.fraction;
  if (state.sharpness) renderSharpness(state.sharpness);
  const shown = { video: state.video, sharpness: state.sharpness, kernel: state.versions.kernel, running: state.busy, again: !state.busy && !state.done, single: state.command === "deblur", stretching: state.picture?.measurement, saveMask: asked.strokes?.length };
  for (const [id, visible] of Object.entries(shown)) $(id).hidden = !visible;
  $("save").disabled = $("saveKernel").disabled = !state.done;
  $("map").disabled = !state.versions.map;
  document.title = `${state.files[asked.files?.[0]] ?? ""} · deconv`;
  say($("right"), state.done ? "After" : state.busy ? "After (preview)" : "Unfinished");
  renderCandidates();
  showRemarks(state.unused, state.failed ? { name: edited, message: state.message } : null);
}

function change(properties) { Object.assign(viewer, properties).changed(); }
async function mark() {
  await ask({ strokes: structuredClone(viewer.strokes), box: viewer.box });
  change({ tool: null });
}

viewer.addEventListener("marked", () => viewer.tool === "box" && viewer.box && mark());
viewer.addEventListener("drawn", ({ detail: parts }) => {
  const mapped = viewer.showsMap && state.versions.map;
  $("left").hidden = !mapped && viewer.divider === 0;
  $("left").textContent = mapped ? `Blur that was undone: blue is little, yellow ${Math.round(state.widest)} px` : "Before";
  $("right").hidden = mapped || viewer.divider >= viewer.width;
  $("zoom").value = `${Math.round(100 * viewer.scale * devicePixelRatio)}%`;
  $("split").value = viewer.split;
  $("apply").hidden = !viewer.strokes.length || JSON.stringify(viewer.strokes) === JSON.stringify(asked.strokes);
  $("unmark").hidden = !(viewer.box || viewer.strokes.length);
  for (const id of ["brush", "box"]) press($(id), viewer.tool === id);
  press($("map"), viewer.showsMap);
  for (const name of ["before", "after", "preview"]) $("view").dataset[name] = parts[name]?.version ?? 0;
});

const pick = (role = null) => { picking = role; $("picker").click(); };
const useTool = (tool) => { change({ tool: viewer.tool === tool ? null : tool }); $("view").focus(); };
const actions = {
  open: () => pick(), choose: () => pick(), chooseFolder: () => $("folderPicker").click(), error: () => tell(""),
  sample: async () => open([await json("sample", {}, "")]),
  combine, allFrames: () => useFrames(pictures().filter((number) => state.shoots[number] === state.shoots[asked.files[0]])),
  cancel: () => refresh("cancel", {}, ""), again: () => ask({}),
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

$("picker").onchange = $("folderPicker").onchange = async ({ target }) => {
  const files = named(target.files), role = target === $("picker") && picking;
  [target.value, picking] = ["", null];
  if (files.length) await (role ? useFile(role, await upload(files[0])) : take(files));
};
$("picker").oncancel = () => { picking = null; };
$("file").onchange = ({ target }) => open([Number(target.value)]);
$("frames").onchange = ({ target }) => {
  const ticked = [...$("frames").querySelectorAll(":checked")].map(({ value }) => Number(value));
  return ticked.length ? useFrames(ticked) : (target.checked = true);
};
$("split").oninput = ({ target }) => change({ split: Number(target.value), flipped: false });
$("stretch").oninput = updateLook;
$("work").oninput = showSliders;
$("work").onchange = ({ target }) => target.name ? ask({}, { [target.name]: textOf(target) }) : null;
const useFile = (role, number) => ask({ sharp: null, kernel: null, [role]: number });
for (const [id, role] of Object.entries(ROLES)) {
  $(id).onchange = ({ target }) => {
    if (target.value !== "new") return useFile(role, target.value ? Number(target.value) : null);
    showChosenFiles();
    return pick(role);
  };
}

const KEYS = { " ": "flip", f: "flip", m: "map", b: "brush", "+": "in", "=": "in", "-": "out", 0: "fit", 1: "pixels", o: "open" };
const ARROWS = { ArrowLeft: [-60, 0], ArrowRight: [60, 0], ArrowUp: [0, -60], ArrowDown: [0, 60] };
// Space works a control only for someone who has reached it by the keyboard.
let pointed = true;
addEventListener("pointerdown", () => { pointed = true; });
const spaceFlips = (target) => !target.matches("input[type=text]") && (pointed || !target.matches("button, select, summary, [type=checkbox]"));
addEventListener("keyup", (event) => event.key === " " && spaceFlips(event.target) && event.preventDefault());
addEventListener("keydown", (event) => {
  const { key, target } = event, onPicture = target === $("view") || target === document.body;
  pointed &&= key !== "Tab";
  const isTyped = key === " " ? !spaceFlips(target) : target.matches("select, input[type=text]");
  if (event.ctrlKey || event.metaKey || event.altKey || isTyped || !(state.versions || key === "o")) return;
  if (key === "Escape") viewer.tool ? change({ tool: null }) : state.busy && actions.cancel();
  else if (key === "Enter" && onPicture && viewer.tool) {
    if (viewer.tool === "box") change({ box: viewer.visible, strokes: [] });
    mark();
  } else if (ARROWS[key] && onPicture) viewer.pan(...ARROWS[key]);
  else if (KEYS[key]) actions[KEYS[key]]();
  else return;
  event.preventDefault();
});
const dropping = (over) => (event) => { event.preventDefault(); document.body.classList.toggle("dropping", over); };
addEventListener("dragover", dropping(true));
addEventListener("dragleave", dropping(false));
addEventListener("drop", async (event) => {
  dropping(false)(event);
  if (event.dataTransfer.types.includes("Files")) await take(await dropped(event.dataTransfer));
});
addEventListener("paste", ({ clipboardData: { files } }) => files.length && take(named(files)));

state = await json("state");
asked = state.asked ?? {};
render(state);
showAsked();
$("limit").textContent = declared.megabytes.toLocaleString("en");
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, state.busy ? 80 : 400));
  await refresh("state", { visible: viewer.picture ? viewer.urgent : "" }).catch((error) => tell(error.message));
}
