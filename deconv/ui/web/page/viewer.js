// Before and after on one canvas, so that they zoom and pan in step.
// Each is an overview, and over it the part in view, fetched at the screen's own resolution.

const OVERVIEW = 1600; // the longest side of an overview
const PREVIEW = 256; // in screen pixels: so much can be restored in a moment
const BRUSH = 22; // its radius in screen pixels
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

export class Viewer extends EventTarget {
  picture = null; // {width, height}
  look = {}; // the plane and the stretch
  scale = 1; // screen pixels for each of the picture's
  x = 0; y = 0; // the picture's point in the middle of the screen
  split = 0.5; flipped = false; showsMap = false; fitted = true;
  tool = null; strokes = []; box = null;
  #versions = {}; #covers = {}; #parts = {}; #loading = {}; #pointers = new Map();
  #drag; #settle; #frame;

  constructor(canvas, tab) {
    super();
    [this.canvas, this.tab] = [canvas, tab];
    this.pen = canvas.getContext("2d", { colorSpace: "display-p3" });
    new ResizeObserver(() => (this.fitted ? this.fit() : this.changed())).observe(canvas);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), event.offsetX, event.offsetY);
    }, { passive: false });
    canvas.onpointerdown = (event) => this.#press(event);
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = canvas.onpointercancel = (event) => this.#release(event);
    canvas.ondblclick = (event) => this.fitted ? this.pixels(event.offsetX, event.offsetY) : this.fit();
  }

  get width() { return this.canvas.clientWidth; }
  get height() { return this.canvas.clientHeight; }
  get compares() { return Boolean(this.#versions.after || this.#versions.preview); }
  get divider() { return this.flipped || !this.compares ? this.width : this.split * this.width; }
  get #fitting() { return Math.min(this.width / this.picture.width, this.height / this.picture.height); }

  show(picture, versions, covers) {
    const another = versions.before !== this.#versions.before;
    const news = JSON.stringify(versions) !== JSON.stringify(this.#versions);
    const resized = picture?.width !== this.picture?.width || picture?.height !== this.picture?.height;
    [this.picture, this.#versions, this.#covers] = [picture, versions, covers];
    if (another) this.#parts = {};
    if (resized) this.fit();
    else if (news) { this.#fetch(); this.draw(); }
  }

  toPicture(x, y) {
    return [this.x + (x - this.width / 2) / this.scale, this.y + (y - this.height / 2) / this.scale];
  }

  // [left, top, width, height] between two points, in whole pixels within the picture.
  #region([x0, y0], [x1, y1]) {
    const span = (a, b, size) => {
      const first = clamp(Math.floor(Math.min(a, b)), 0, size - 1);
      return [first, clamp(Math.ceil(Math.max(a, b)), first + 1, size) - first];
    };
    const [[left, width], [top, height]] = [span(x0, x1, this.picture.width), span(y0, y1, this.picture.height)];
    return [left, top, width, height];
  }

  get visible() { return this.#region(this.toPicture(0, 0), this.toPicture(this.width, this.height)); }

  // The part to restore first: just right of the divider.
  get urgent() {
    const x = clamp(this.split * this.width, 0, this.width - PREVIEW), y = (this.height - PREVIEW) / 2;
    return this.#region(this.toPicture(x, y), this.toPicture(x + PREVIEW, y + PREVIEW));
  }

  fit() {
    if (this.picture) [this.scale, this.x, this.y] = [this.#fitting, this.picture.width / 2, this.picture.height / 2];
    this.fitted = true;
    this.changed();
  }

  pixels(x, y) { this.zoom(1 / devicePixelRatio / this.scale, x, y); }

  zoom(factor, x = this.width / 2, y = this.height / 2) {
    if (!this.picture) return;
    const before = this.scale;
    this.scale = clamp(before * factor, Math.min(this.#fitting, 1 / devicePixelRatio), 64);
    const slip = this.scale / before - 1;
    this.pan((x - this.width / 2) * slip, (y - this.height / 2) * slip);
  }

  pan(across, down) {
    if (!this.picture) return;
    this.x = clamp(this.x + across / this.scale, 0, this.picture.width);
    this.y = clamp(this.y + down / this.scale, 0, this.picture.height);
    this.fitted = false;
    this.changed();
  }

  changed() {
    clearTimeout(this.#settle);
    this.#settle = setTimeout(() => this.#fetch(), 60);
    this.draw();
  }

  #fetch() {
    if (!this.picture) return;
    const { width, height } = this.picture, coarse = Math.ceil(Math.max(width, height) / OVERVIEW);
    const fine = Math.max(1, Math.floor(1 / (this.scale * devicePixelRatio)));
    for (const name of ["before", "after"]) {
      this.#load(name, name, [0, 0, width, height], { step: coarse });
      if (fine < coarse) this.#load(`${name} detail`, name, this.visible, { step: fine, region: this.visible });
      else delete this.#parts[`${name} detail`];
    }
    this.#load("preview", "preview", this.#covers.preview, {});
    if (this.showsMap) this.#load("map", "map", this.#covers.map, {});
  }

  // One request at a time for each part, and then the newest that is wanted.
  async #load(key, name, covers, query) {
    const version = this.#versions[name], look = JSON.stringify(this.look), parts = this.#parts;
    const address = `picture/${name}?${new URLSearchParams({ ...this.look, ...query, version, tab: this.tab })}`;
    if (!version || this.#loading[key] || this.#parts[key]?.address === address) return;
    const image = (this.#loading[key] = Object.assign(new Image(), { src: address }));
    const good = await image.decode().then(() => true, () => false);
    this.#loading[key] = null;
    parts[key] = { image: good && image, covers, address, version, look }; // lost, if another picture has come
    this.#fetch();
    this.draw();
  }

  #paint(key, name = key) {
    const part = this.#parts[key], overview = this.#parts[name];
    if (!part?.image || !this.#versions[name]) return;
    if (key !== name && (part.version !== this.#versions[name] || part.look !== overview?.look)) return;
    this.pen.imageSmoothingEnabled = part.image.width < part.covers[2] || this.scale * devicePixelRatio < 3;
    this.pen.drawImage(part.image, ...part.covers);
  }

  draw() {
    this.#frame ??= requestAnimationFrame(() => { this.#frame = null; this.#draw(); });
  }

  #draw() {
    const { canvas, pen, scale } = this, ratio = devicePixelRatio;
    [canvas.width, canvas.height] = [this.width * ratio, this.height * ratio];
    if (!this.picture || !canvas.width || !canvas.height) return;
    const [left, top] = this.toPicture(0, 0), edge = this.toPicture(this.divider, 0)[0];
    pen.setTransform(ratio * scale, 0, 0, ratio * scale, Math.round(-left * ratio * scale), Math.round(-top * ratio * scale));
    pen.imageSmoothingQuality = "high";
    this.#paint("before"); this.#paint("before detail", "before");
    pen.save();
    pen.rect(Math.max(edge, 0), 0, this.picture.width, this.picture.height); pen.clip();
    this.#paint("after"); this.#paint("after detail", "after"); this.#paint("preview");
    pen.restore();
    if (this.showsMap) this.#paint("map");
    this.#drawMarks();
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    if (!this.showsMap && this.divider > 0 && this.divider < this.width) {
      Object.assign(pen, { fillStyle: "#fff", shadowColor: "#000a", shadowBlur: 4 });
      pen.fillRect(this.divider - 1, 0, 2, this.height);
      pen.beginPath(); pen.roundRect(this.divider - 6, this.height / 2 - 20, 12, 40, 6); pen.fill();
    }
    this.dispatchEvent(new CustomEvent("drawn", { detail: this.#parts }));
  }

  #drawMarks() {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: "#ffd21f", lineCap: "round", lineJoin: "round", lineWidth: 2 / this.scale });
    if (this.box) pen.strokeRect(...this.box);
    if (!this.strokes.length) return;
    // While painting it is filled. After that only its outline stays, which tints no result.
    const layer = new OffscreenCanvas(this.canvas.width, this.canvas.height).getContext("2d");
    Object.assign(layer, { strokeStyle: "#ffd21f", lineCap: "round", lineJoin: "round" }).setTransform(pen.getTransform());
    this.#trace(layer, 2 / this.scale);
    layer.globalCompositeOperation = "destination-out";
    this.#trace(layer, 0);
    pen.resetTransform();
    pen.drawImage(layer.canvas, 0, 0);
    if (this.tool !== "brush") return;
    layer.globalCompositeOperation = "source-over";
    this.#trace(layer, 0);
    pen.globalAlpha = 0.4;
    pen.drawImage(layer.canvas, 0, 0);
    pen.globalAlpha = 1;
  }

  #trace(pen, margin) {
    for (const [radius, ...points] of this.strokes) {
      pen.lineWidth = 2 * (radius + margin);
      pen.beginPath(); pen.moveTo(points[0], points[1] + 0.01);
      for (let n = 0; n < points.length; n += 2) pen.lineTo(points[n], points[n + 1]);
      pen.stroke();
    }
  }

  #press(event) {
    if (!this.picture) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    const start = this.toPicture(event.offsetX, event.offsetY);
    this.#drag = { start, action: event.button ? "pan" : this.#actionAt(event.offsetX) };
    if (this.#drag.action === "brush") { this.box = null; this.strokes.push([BRUSH / this.scale, ...start]); }
    this.draw();
  }

  #actionAt(x) { return this.tool ?? (this.compares && Math.abs(x - this.divider) < 14 ? "split" : "pan"); }

  #move(event) {
    const [x, y] = [event.offsetX, event.offsetY], last = this.#pointers.get(event.pointerId);
    this.canvas.style.cursor = { pan: "grab", split: "ew-resize" }[this.#actionAt(x)] ?? "crosshair";
    if (!last) return;
    const other = [...this.#pointers.values()].find((point) => point !== last), action = this.#drag.action;
    this.#pointers.set(event.pointerId, [x, y]);
    const apart = ([a, b]) => Math.hypot(a - other[0], b - other[1]) + 1;
    if (other) this.zoom(apart([x, y]) / apart(last), ...other);
    else if (action === "pan") this.pan(last[0] - x, last[1] - y);
    else if (action === "split") [this.split, this.flipped] = [clamp(x / this.width, 0, 1), false];
    else if (action === "brush") this.strokes.at(-1).push(...this.toPicture(x, y).map(Math.round));
    else [this.box, this.strokes] = [this.#region(this.#drag.start, this.toPicture(x, y)), []];
    this.draw();
  }

  #release(event) {
    if (this.#pointers.delete(event.pointerId) && ["brush", "box"].includes(this.#drag.action)) {
      this.dispatchEvent(new Event("marked"));
    }
  }
}
