// Files and folders, from the browser to the server. Each is {name, file}, with its folders in its name.
import { declared, json } from "./calls.js";
import { notice } from "./elements.js";

const isPicture = ({ name }) => declared.suffixes.some((suffix) => name.toLowerCase().endsWith(suffix));
const isHidden = ({ name }) => name.includes("/.");
export const named = (files) => [...files].map((file) => ({ name: file.webkitRelativePath || file.name, file }));

async function within(entry) {
  if (entry.isFile) return [{ name: entry.fullPath.slice(1), file: await new Promise((done, failed) => entry.file(done, failed)) }];
  const reader = entry.createReader(), found = [];
  for (let some; (some = await new Promise((done, failed) => reader.readEntries(done, failed))).length;) {
    found.push(...(await Promise.all(some.map(within))).flat());
  }
  return found;
}

export async function dropped({ items }) {
  const each = [...items].filter(({ kind }) => kind === "file").map((item) => {
    const entry = item.webkitGetAsEntry();
    return entry?.isDirectory ? within(entry) : named([item.getAsFile()]);
  });
  return (await Promise.all(each)).flat();
}

export async function upload({ name, file }, drop = "") {
  if (file.size > declared.megabytes * 1e6) throw new Error(`${name}: it is over the limit of ${declared.megabytes} MB: name it after deconv web, or raise --max-upload`);
  return json("upload", { name, drop }, file);
}

// Of a folder only the pictures are sent. A loose file beside pictures may be their kernel.
export async function uploadAll(given) {
  const inFolders = given.filter(({ name }) => name.includes("/")).sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const files = [...given.filter(({ name }) => !name.includes("/")), ...inFolders.filter((x) => isPicture(x) && !isHidden(x))];
  const drop = crypto.randomUUID(), pictures = [], faults = files.length ? [] : ["There are no pictures in what was dropped."];
  for (const [index, each] of files.entries()) {
    if (files.length > 1) notice("activity", `Reading ${index + 1} of ${files.length}…`);
    const counts = isPicture(each) || !files.some(isPicture);
    await upload(each, counts ? drop : "").then((number) => counts && pictures.push(number), (error) => faults.push(error.message));
  }
  notice("activity", "");
  return { pictures, faults: [...new Set(faults)] };
}
