// Talking to the server, which keeps a job for each tab.

// The name is in storage only during a reload, since a duplicated tab gets a copy of the storage.
export const tab = sessionStorage.getItem("tab") ?? crypto.randomUUID();
sessionStorage.removeItem("tab");
addEventListener("pagehide", () => sessionStorage.setItem("tab", tab));

export const address = (route, query) => `${route}?${new URLSearchParams({ ...query, tab })}`;

export async function call(route, query, body) {
  const response = await fetch(address(route, query), body === undefined ? {} : { method: "POST", body }).catch(async () => {
    // A file that cannot be read fails just as a lost server does.
    if (body instanceof File && await call("settings")) throw new Error(`${query.name}: the browser cannot read it`);
    throw new Error("deconv web has stopped: start it again, and open its new address");
  });
  if (response.ok) return response;
  const { error, field } = await response.json().catch(() => ({ error: "Open the whole address that deconv web printed." }));
  throw Object.assign(new Error(error), { field });
}

export const json = async (...request) => (await call(...request)).json();
export const declared = await json("settings");
