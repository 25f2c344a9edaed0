// Sorting and filtering. Without a script, the report is a plain list.
const form = document.querySelector("form"), list = document.querySelector("main");
const fields = form.elements, rows = [...list.children];
const figure = (row, name) => parseFloat(row.dataset[name]);
const ORDERS = {
  name: () => 0,
  verdict: (a, b) => a.dataset.verdict.localeCompare(b.dataset.verdict),
};
// Those without the figure come last, in either direction.
const by = (name, sign) => (a, b) => isNaN(figure(a, name)) - isNaN(figure(b, name)) || sign * (figure(a, name) - figure(b, name)) || 0;
for (const name of ["gain", "width"]) Object.assign(ORDERS, { [`most ${name}`]: by(name, -1), [`least ${name}`]: by(name, 1) });

function isWanted(row) {
  const { verdict, gain, narrowest, widest, name } = fields;
  return (!verdict.value || row.dataset.verdict === verdict.value)
    && (!gain.value || figure(row, "gain") >= gain.valueAsNumber)
    && (!narrowest.value || figure(row, "width") >= narrowest.valueAsNumber)
    && (!widest.value || figure(row, "width") <= widest.valueAsNumber)
    && row.querySelector("h2").textContent.toLowerCase().includes(name.value.toLowerCase());
}

function arrange() {
  const sorted = [...rows].sort(ORDERS[fields.order.value]);
  if (sorted.some((row, index) => row !== list.children[index])) list.append(...sorted);
  for (const row of rows) row.hidden = !isWanted(row);
  fields.count.value = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
}

form.onsubmit = (event) => event.preventDefault();
for (const verdict of new Set(rows.map((row) => row.dataset.verdict).sort())) fields.verdict.add(new Option(verdict));
form.oninput = arrange;
form.inert = false;
arrange();
