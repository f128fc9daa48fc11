const MARKS = ["strange", "ordinary"];
// One for each file that shows the event.
const spansOf = (event) => (event.spans?.length ? event.spans : [event]);

// A resumed search may find a better frame of a thing, which changes its id. It is still seen where it was marked.
function isSeenAt(event, marked) {
  const own = spansOf(event).find((span) => span.source === marked.source && span.source_bytes === marked.source_bytes);
  const places = new Set(marked.sightings?.map?.((each) => `${each.time} ${each.box}`));
  return event.track === marked.track && own?.sightings.some((each) => places.has(`${each.time} ${each.box}`));
}

// The marks by each event's id, kept in the browser and saved to a file.
class Marks {
  constructor(review, complain) {
    Object.assign(this, { review, complain, key: `rba-marks-${review.key}`, byId: new Map(), history: [], isKept: true });
    this.restore();
  }

  restore() {
    try {
      if (this.isKept) this.byId = new Map(Object.entries(JSON.parse(localStorage.getItem(this.key) ?? "{}")));
    } catch {
      this.lose();
    }
  }

  lose() {
    this.isKept = false;
    this.complain("This browser does not keep the marks. Save them before you leave.");
  }

  of(event) {
    return this.byId.get(event.id) ?? "unmarked";
  }

  // Takes pairs of an event and its mark.
  set(changes, isUndoing = false) {
    this.restore(); // Another tab may have marked since.
    if (!isUndoing) this.history.push(changes.map(([event]) => [event, this.of(event)]));
    for (const [event, mark] of changes) MARKS.includes(mark) ? this.byId.set(event.id, mark) : this.byId.delete(event.id);
    try {
      localStorage.setItem(this.key, JSON.stringify(Object.fromEntries(this.byId)));
    } catch {
      this.lose();
    }
  }

  undo() {
    const changes = this.history.pop() ?? [];
    this.set(changes, true);
    return changes.map(([event]) => event);
  }

  // Unmarked events that share frames with an ordinary one go along, so that training can leave them out.
  save() {
    const ordinary = new Map();
    for (const span of this.review.events.filter((each) => this.of(each) === "ordinary").flatMap(spansOf)) {
      (ordinary.get(span.name) ?? ordinary.set(span.name, []).get(span.name)).push(span);
    }
    const sharesFrames = (span) => ordinary.get(span.name)?.some((other) => other.start <= span.end && span.start <= other.end);
    const lines = this.review.events
      .filter((event) => this.byId.has(event.id) || spansOf(event).some(sharesFrames))
      .map(({ pictures, ...event }) => JSON.stringify({ mark: this.byId.get(event.id) ?? null, ...event }));
    const text = `${JSON.stringify(this.review.stamp).slice(0, -1)},"events":[\n${lines.join(",\n")}\n]}\n`;
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    link.download = this.review.file;
    link.click();
  }

  async load(file) {
    const stored = await file.text().then(JSON.parse).catch(() => null);
    if (!Array.isArray(stored?.events)) return this.complain(`${file.name} holds no marks.`);
    if (!(stored.format_version <= this.review.stamp.format_version)) return this.complain(`${file.name} is from a newer rba.`);
    const known = new Map(this.review.events.map((event) => [event.id, event]));
    const marked = stored.events.filter((event) => MARKS.includes(event?.mark));
    const find = (old) => known.get(old.id) ?? this.review.events.find((event) => isSeenAt(event, old));
    const changes = marked.map((old) => [find(old), old.mark]).filter(([event]) => event);
    this.set(changes);
    const others = marked.length - changes.length;
    this.complain(others ? `${others} of the ${marked.length} marks in ${file.name} belong to another search.` : "");
  }
}
