// Every text from a file is set as text, never as markup.
export const $ = (id) => document.getElementById(id);
export const press = (button, pressed) => button.setAttribute("aria-pressed", Boolean(pressed));

export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Rebuilding a control would take the focus from it, so that waits for a change of what it shows.
export function fill(element, content, children) {
  const key = JSON.stringify(content);
  if (element.dataset.shows === key) return false;
  element.replaceChildren(...children());
  element.dataset.shows = key;
  return true;
}

export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function notice(id, text) { Object.assign($(id), { textContent: text, hidden: !text }); }
