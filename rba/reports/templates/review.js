const PAGE_SIZE = 20;
const MEMBERS_SHOWN = 16;
const FACTORS = { sure: "sure", lasting: "lasting", on_road: "on the road", new: "new to its place", rare: "rare" };
const byId = (id) => document.getElementById(id);
const copyOf = (id) => byId(id).content.firstElementChild.cloneNode(true);
const review = JSON.parse(byId("review").textContent);
const marks = new Marks(review, (text) => (byId("notice").textContent = text));
const videos = new Map(review.videos.map((video) => [video.name, { ...video, events: [] }]));
const groups = [];
for (const event of review.events) {
  (groups[event.group - 1] ??= { number: event.group, events: [], shown: 0 }).events.push(event);
  for (const span of spansOf(event)) videos.get(span.name)?.events.push(event);
}
let listed = groups;
let position = 0;
let cards = new Map();
let outlined = null;

function clock(seconds) {
  const tenths = Math.round(10 * seconds);
  const minutes = Math.floor(tenths / 600);
  const start = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}`;
  return `${start}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
}

const spanIn = (event, video) => spansOf(event).find((span) => span.name === video.name) ?? event;

// The stranger an event, the higher its bar lies, so that a long one hides few others.
function bar(event, video) {
  const { start, end } = spanIn(event, video);
  const width = Math.max(3, (1000 * (end - start)) / video.duration);
  return `M${Math.min(1000 - width, (1000 * start) / video.duration)} ${7.5 * (1 - event.score)}v2.5h${width}v-2.5z`;
}

function drawTimeline(video) {
  for (const mark of [...MARKS, "unmarked"]) {
    const bars = video.events.filter((event) => marks.of(event) === mark).map((event) => bar(event, video));
    video.row.querySelector(`.${mark}`).setAttribute("d", bars.join(""));
  }
}

function addTimeline(video) {
  const [name, timeline, length] = (video.row = copyOf("video")).children;
  name.textContent = name.title = video.name;
  length.textContent = clock(video.duration);
  timeline.addEventListener("click", ({ clientX }) => {
    const { left, width } = timeline.getBoundingClientRect();
    const time = (video.duration * (clientX - left)) / width;
    const distance = (event) => {
      const { start, end } = spanIn(event, video);
      return Math.max(0, start - time, time - end) + 1e-6 * (end - start);
    };
    if (video.events.length) goTo(video.events.reduce((a, b) => (distance(b) < distance(a) ? b : a)));
  });
  if (video.events.length) drawTimeline(video);
  byId("timelines").append(video.row);
}

function thumbnail(group, event, index) {
  const image = Object.assign(new Image(), { src: event.pictures.crop, alt: "A look-alike", title: event.name });
  image.dataset.mark = marks.of(event);
  image.classList.toggle("now", index === group.shown);
  image.addEventListener("click", () => goTo(event));
  return image;
}

function fill(card, group) {
  const part = (name) => card.querySelector(name);
  const event = group.events[group.shown];
  const own = new Set(group.events.map((each) => marks.of(each)));
  card.dataset.mark = own.size === 1 ? [...own][0] : own.has("unmarked") ? "unmarked" : "strange";
  for (const button of card.querySelectorAll("button")) button.ariaPressed = own.size === 1 && own.has(button.value);
  part(".rank").textContent = `#${group.number}`;
  part(".name").textContent = event.name;
  part(".name").title = event.source;
  const among = group.events.length > 1 ? `${group.shown + 1} of ${group.events.length.toLocaleString("en")} look-alikes` : "";
  const times = (span) => `${clock(span.start)} to ${clock(span.end)}`;
  const others = event.spans.filter((span) => span.name !== event.name).map((span) => `also ${span.name} ${times(span)}`);
  part(".when").textContent = [event.time !== null && times(event), event.file, ...others, among].filter(Boolean).join(" · ");
  const factors = Object.entries(FACTORS).map(([name, words]) => `${words} ${event.factors[name].toFixed(2)}`);
  part(".why").textContent = `Score ${event.score.toFixed(2)} = ${factors.join(" × ")}`;
  for (const [kind, address] of Object.entries(event.pictures)) {
    if (address && part(`.${kind}`).getAttribute("src") !== address) part(`.${kind}`).src = address;
  }
  part(".moving").hidden = !event.pictures.motion;
  const [x0, y0, x1, y1] = event.box;
  part(".view").style.setProperty("--shape", event.width / event.height);
  const inset = [y0 / event.height, 1 - x1 / event.width, 1 - y1 / event.height, x0 / event.width];
  part(".box").style.inset = inset.map((share) => `${100 * share}%`).join(" ");
  const first = group.shown - (group.shown % MEMBERS_SHOWN);
  const members = group.events.length > 1 ? group.events.slice(first, first + MEMBERS_SHOWN) : [];
  const more = members.length && group.events.length - first - members.length;
  part(".members").replaceChildren(...members.map((each, n) => thumbnail(group, each, first + n)), more ? `${more} more` : "");
  part(".members").hidden = !members.length;
}

function cardFor(group) {
  const card = copyOf("card");
  card.querySelector("video").muted = true; // A copy loses this, and may then not play by itself.
  card.addEventListener("click", ({ target }) => {
    position = listed.indexOf(group);
    if (target.matches("button")) mark(group.events, target.ariaPressed === "true" ? "unmarked" : target.value);
    render();
  });
  fill(card, group);
  return card;
}

function outline(event) {
  outlined?.row.querySelector(".now").removeAttribute("d");
  if (!(outlined = videos.get(event?.name))) return;
  outlined.row.querySelector(".now").setAttribute("d", bar(event, outlined));
  const list = byId("timelines");
  const top = outlined.row.offsetTop;
  list.scrollTop = Math.min(top, Math.max(list.scrollTop, top + outlined.row.offsetHeight - list.clientHeight));
}

function showCards(visible) {
  for (const video of byId("cards").querySelectorAll("video")) {
    video.removeAttribute("src"); // A browser has only so many players, and frees them late.
    video.load();
  }
  cards = new Map(visible.map((group) => [group, cardFor(group)]));
  byId("cards").replaceChildren(...cards.values());
}

// Only one page of cards exists at a time, however many events there are.
function render() {
  position = Math.max(0, Math.min(position, listed.length - 1));
  const page = Math.floor(position / PAGE_SIZE);
  const pages = Math.max(1, Math.ceil(listed.length / PAGE_SIZE));
  const visible = listed.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE);
  if (visible.length !== cards.size || !visible.every((group) => cards.has(group))) {
    showCards(visible);
  }
  const chosen = listed[position];
  for (const [group, card] of cards) card.classList.toggle("chosen", group === chosen);
  outline(chosen?.events[chosen.shown]);
  byId("none").hidden = listed.length > 0;
  byId("page").textContent = `${page + 1} of ${pages}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page === pages - 1;
  const count = (mark) => `${review.events.filter((event) => marks.of(event) === mark).length.toLocaleString("en")} ${mark}`;
  byId("progress").textContent = [...MARKS, "unmarked"].map(count).join(", ");
}

function redraw(events) {
  for (const video of new Set(events.flatMap(spansOf).map((span) => videos.get(span.name)))) if (video) drawTimeline(video);
  for (const group of new Set(events.map((event) => groups[event.group - 1]))) if (cards.has(group)) fill(cards.get(group), group);
}

function mark(events, value) {
  marks.set(events.map((event) => [event, value]));
  redraw(events);
}

function moveTo(index) {
  position = index;
  render();
  cards.get(listed[position])?.scrollIntoView({ block: "nearest" });
}

function filter() {
  const [wanted, text] = [byId("show").value, byId("search").value.toLowerCase()];
  const fits = (event) => (!wanted || marks.of(event) === wanted) && spansOf(event).some((span) => span.name.toLowerCase().includes(text));
  listed = groups.filter((group) => group.events.some(fits));
  for (const group of listed) group.shown = group.events.findIndex(fits);
  position = 0;
  showCards([]);
  render();
}

function goTo(event) {
  const group = groups[event.group - 1];
  if (!listed.includes(group)) {
    byId("show").value = byId("search").value = "";
    filter();
  }
  group.shown = group.events.indexOf(event);
  redraw([event]);
  moveTo(listed.indexOf(group));
}

function press(key, shift) {
  const group = listed[position];
  const value = { s: "strange", o: "ordinary", u: "unmarked" }[key];
  const down = { arrowdown: 1, j: 1, arrowup: -1, k: -1 }[key];
  const across = { arrowright: 1, l: 1, arrowleft: -1, h: -1 }[key];
  if (key === "w") marks.save();
  else if (key === "z") {
    const events = marks.undo();
    redraw(events);
    if (events.length) goTo(events[0]);
  } else if (!group) return false;
  else if (value) {
    mark(shift ? [group.events[group.shown]] : group.events, value);
    const following = shift && group.events[group.shown + 1];
    following ? goTo(following) : moveTo(position + 1);
  } else if (down) moveTo(position + down);
  else if (across) goTo(group.events[group.shown + across] ?? group.events[group.shown]);
  else return false;
  return true;
}

function redrawAll() {
  redraw(review.events);
  render();
}

document.addEventListener("keydown", (stroke) => {
  if (stroke.target === byId("search") && ["Enter", "Escape"].includes(stroke.key)) return stroke.target.blur();
  if (stroke.ctrlKey || stroke.metaKey || stroke.altKey || stroke.target.matches("input, select")) return;
  if (press(stroke.key.toLowerCase(), stroke.shiftKey)) stroke.preventDefault();
});
window.addEventListener("storage", () => (marks.restore(), redrawAll()));
byId("show").addEventListener("change", ({ target }) => (filter(), target.blur()));
byId("search").addEventListener("input", filter);
byId("previous").addEventListener("click", () => moveTo(position - (position % PAGE_SIZE) - PAGE_SIZE));
byId("next").addEventListener("click", () => moveTo(position - (position % PAGE_SIZE) + PAGE_SIZE));
byId("save").addEventListener("click", () => marks.save());
byId("load").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", async ({ target }) => {
  if (target.files.length) await marks.load(target.files[0]);
  target.value = "";
  redrawAll();
});
videos.forEach(addTimeline);
render();
