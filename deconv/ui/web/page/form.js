// The settings. A control is written only when a picture opens, so nothing moves under a hand.
import { declared } from "./calls.js";
import { $, fill, make, say } from "./elements.js";

// For each slider, from its place to its setting, and back.
const SLIDERS = {
  strength: { read: (place) => 2 ** place, write: Math.log2 },
  amount: { read: Number, write: Number },
};
const OWN_CONTROLS = [...Object.keys(SLIDERS), "refocus", "candidate"];
const controls = () => document.querySelectorAll("aside [name]");
export const refused = new Map(); // for each field whose text the server did not take, why

export function textOf(control) {
  if (control.type === "checkbox") return control.checked ? "yes" : "";
  return SLIDERS[control.name]?.read(Number(control.value)).toFixed(2) ?? control.value;
}

function field({ name, label, help, choices, form }) {
  const blank = form.toLowerCase() || "automatic";
  const control = choices.length
    ? make("select", { name }, new Option(blank, ""), ...choices.map((choice) => new Option(choice)))
    : make("input", { name, type: "text", placeholder: blank });
  return make("label", { className: "field", title: help }, label, control);
}

export function showSliders() {
  for (const name in SLIDERS) $(name).previousElementSibling.value = textOf($(name));
}

export function writeForm(command, settings) {
  const placeOf = ({ name, panel }) => name === "blind_method" ? "method" : panel === "Microscope optics" ? "optics" : "settings";
  const fields = declared.settings[command].filter(({ name }) => !OWN_CONTROLS.includes(name));
  for (const id of ["method", "optics", "settings"]) {
    fill($(id), command, () => fields.filter((each) => placeOf(each) === id).flatMap((setting, index, all) => (
      id === "settings" && setting.panel !== all[index - 1]?.panel ? [make("h3", {}, setting.panel), field(setting)] : field(setting)
    )));
  }
  for (const control of controls()) {
    const text = settings[control.name] ?? "";
    if (control.type === "checkbox") control.checked = text === "yes";
    else control.value = SLIDERS[control.name]?.write(Number(text || 1)) ?? text;
  }
  refused.clear();
  showSliders();
}

// Below each field that does not do what it shows. `failed` is {name, message}, or null.
export function showRemarks(unused, failed) {
  for (const control of controls()) {
    const { name, parentElement: label } = control, reason = refused.get(name) ?? unused[name];
    const text = reason ? `Not used: ${reason}` : failed?.name === name ? failed.message : "";
    let remark = label.querySelector(".remark");
    control.ariaInvalid = Boolean(text) && (refused.has(name) || !reason);
    if (!text) remark?.remove();
    else if (remark) say(remark, text);
    else {
      label.append(remark = make("span", { className: "remark", role: "status" }, text));
      if (control.ariaInvalid === "true") remark.scrollIntoView({ block: "nearest" });
    }
  }
}
