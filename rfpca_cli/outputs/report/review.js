// Filtering, sorting and marking the report's cards. Names are only ever read from attributes, never written as HTML.
"use strict";
(() => {
  const element = (id) => document.getElementById(id);
  const bar = element("review");
  if (!bar) return;
  const galleries = [...document.querySelectorAll(".cards")];
  const cards = galleries.flatMap((gallery) => [...gallery.children]); // worst first within each gallery
  const filters = [...bar.querySelectorAll("[data-filter]")];
  const [search, order, save, load, next] = ["search", "order", "save", "load", "next"].map(element);
  const controls = [search, ...filters, order];
  const emptyFile = JSON.parse(bar.dataset.marks);
  const undoable = []; // each card that was marked, with its mark before that
  let carried = []; // the loaded marks of items that have no card here
  let current = null; // the card that the keys act on
  let lastSaved = 0;
  let kept = true;

  const shownCards = () => [...document.querySelectorAll(".cards article:not([hidden], details:not([open]) *)")];
  // The key holds the item's fingerprint, so a mark outlives the report but not a change of the item.
  const storageKey = (card) => `rfpca-mark ${card.dataset.key}`;
  const place = (entry) => JSON.stringify([entry.source, entry.index]);

  function allMarks() {
    const marked = cards.filter((card) => card.dataset.mark !== "none");
    return [...carried, ...marked.map((card) => ({ ...JSON.parse(card.dataset.key), mark: card.dataset.mark }))];
  }

  function show(card, mark) {
    if (card.dataset.mark !== mark) next.hidden = true; // its command would read a stale file
    card.dataset.mark = mark;
    for (const button of card.querySelectorAll("button")) button.setAttribute("aria-pressed", button.value === mark);
  }

  function count() {
    const matching = cards.filter((card) => !card.hidden);
    const having = (mark) => matching.filter((card) => card.dataset.mark === mark).length;
    let text = `${having("fine")} fine, ${having("faulty")} faulty, ${having("none")} not marked`;
    if (matching.length < cards.length) text = `${matching.length} of ${cards.length} match: ${text}`;
    const others = allMarks().length - having("fine") - having("faulty");
    if (others) text += `. Saving includes ${others} more`;
    if (!kept) text += ". This browser will not keep the marks, so save before you leave";
    element("tally").textContent = text;
    element("nothing").hidden = matching.length > 0;
    save.disabled = !allMarks().length;
  }

  function store(card, mark) {
    show(card, mark);
    try {
      if (mark === "none") localStorage.removeItem(storageKey(card));
      else localStorage.setItem(storageKey(card), mark);
    } catch {
      kept = false;
    }
  }

  function restore() {
    for (const card of cards) {
      try {
        show(card, localStorage.getItem(storageKey(card)) ?? "none");
      } catch {
        show(card, "none");
        kept = false;
      }
    }
    count();
  }

  function setMark(card, mark) {
    undoable.push([card, card.dataset.mark]);
    store(card, mark);
    count();
  }

  function undo() {
    if (!undoable.length) return;
    const [card, mark] = undoable.pop();
    store(card, mark);
    card.hidden = false;
    card.closest("details")?.setAttribute("open", "");
    count();
    goTo(card);
  }

  function arrange() {
    const compare = {
      worst: (a, b) => cards.indexOf(a) - cards.indexOf(b),
      mildest: (a, b) => cards.indexOf(b) - cards.indexOf(a),
      input: (a, b) => a.dataset.item - b.dataset.item,
      reason: (a, b) => a.dataset.reason.localeCompare(b.dataset.reason) || cards.indexOf(a) - cards.indexOf(b),
    }[order.value];
    const wanted = search.value.trim().toLowerCase();
    for (const card of cards) {
      const named = card.querySelector("h3").textContent.toLowerCase().includes(wanted);
      card.hidden = !named || filters.some((each) => each.value && each.value !== card.dataset[each.dataset.filter]);
    }
    for (const gallery of galleries) gallery.append(...[...gallery.children].sort(compare));
    const folded = document.querySelector("details");
    if (folded) {
      folded.hidden = !folded.querySelector("article:not([hidden])");
      folded.open ||= !folded.hidden && (wanted !== "" || !galleries.at(-1).querySelector("article:not([hidden])"));
    }
    count();
  }

  function onChoice() {
    history.replaceState(controls.map((control) => control.value), ""); // for Back and for a reload
    arrange();
    const gallery = bar.parentElement;
    if (gallery.getBoundingClientRect().top < 0) gallery.scrollIntoView();
  }

  function choose(card) {
    current?.classList.remove("current");
    current = card;
    card.classList.add("current");
  }

  function goTo(card) {
    if (!card) return;
    choose(card);
    card.focus({ preventScroll: true });
    card.scrollIntoView({ block: "nearest" });
  }

  function inView(card) {
    const { top, bottom } = card.getBoundingClientRect();
    return bottom > Math.max(bar.getBoundingClientRect().bottom, 0) && top < innerHeight;
  }

  function onKey(event) {
    const key = event.key.toLowerCase();
    const shown = shownCards();
    if (event.target === search && key === "enter") goTo(shown[0]);
    if (event.ctrlKey || event.metaKey || event.altKey || event.target === search) return;
    if (!["f", "x", "u", "j", "k"].includes(key)) return;
    event.preventDefault(); // a menu would take the letter for a choice
    if (key === "u") {
      undo();
    } else if (shown.includes(current) && inView(current)) {
      const mark = { f: "fine", x: "faulty" }[key];
      if (mark) setMark(current, mark);
      goTo(shown[shown.indexOf(current) + (key === "k" ? -1 : 1)] ?? current);
    } else {
      goTo(shown.find(inView) ?? shown[0]); // a card that cannot be seen is never marked
    }
  }

  // The local time, as in 20250131-142500-125. With the milliseconds, saves from two pages get different names too.
  // The browser would rename a second file of one name, and the command shown would then read the first.
  function newStamp() {
    lastSaved = Math.max(Date.now(), lastSaved + 1);
    const local = new Date(lastSaved - new Date().getTimezoneOffset() * 60_000);
    return local.toISOString().slice(0, 23).replace(/[-:]/g, "").replace(/[T.]/g, "-");
  }

  function download() {
    const stamp = newStamp();
    const text = JSON.stringify({ ...emptyFile, marks: allMarks() }, null, 1);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([`${text}\n`], { type: "application/json" }));
    link.download = `marks-${stamp}.json`;
    link.click();
    for (const each of next.querySelectorAll(".stamp")) each.textContent = stamp;
    next.hidden = false;
    element("loaded").textContent = "";
  }

  // Takes over the marks of a saved file, and returns what there is to say of that.
  function take(file) {
    if (file.rfpca !== "marks") throw new Error("it is no file of marks");
    if (file.version > emptyFile.version) throw new Error("it comes from a newer rfpca");
    const valid = (entry) => typeof entry.source === "string" && ["fine", "faulty"].includes(entry.mark);
    if (!file.marks.every(valid)) throw new Error("it is damaged");
    const readAlike = JSON.stringify(file.options) === JSON.stringify(emptyFile.options);
    const cardAt = new Map(cards.map((card) => [place(JSON.parse(card.dataset.key)), card]));
    const others = new Map(carried.map((entry) => [place(entry), entry]));
    let taken = 0;
    for (const entry of file.marks) {
      const card = cardAt.get(place(entry));
      const canCompare = card && entry.fingerprint;
      if (canCompare ? entry.fingerprint !== JSON.parse(card.dataset.key).fingerprint : !readAlike) continue;
      if (card) setMark(card, entry.mark);
      else others.set(place(entry), entry);
      taken += 1;
    }
    carried = [...others.values()];
    next.hidden = true;
    arrange();
    const said = `Loaded ${taken} of ${file.marks.length} marks.`;
    return taken < file.marks.length ? `${said} The other items have changed, or were read with other options.` : said;
  }

  async function upload() {
    const [file] = element("file").files;
    try {
      element("loaded").textContent = take(JSON.parse(await file.text()));
    } catch (error) {
      const cause = error.name === "Error" ? error.message : "it is damaged, or no file of marks";
      element("loaded").textContent = `Cannot load ${file.name}: ${cause}.`;
    }
    element("file").value = ""; // so that the same file can be chosen again
  }

  for (const card of cards) {
    const buttons = card.appendChild(document.createElement("div"));
    buttons.className = "buttons";
    card.tabIndex = 0;
    card.addEventListener("focusin", () => choose(card));
    for (const mark of ["fine", "faulty"]) {
      const button = buttons.appendChild(document.createElement("button"));
      button.textContent = button.value = mark;
      button.addEventListener("click", () => setMark(card, card.dataset.mark === mark ? "none" : mark));
    }
  }
  controls.forEach((control, at) => {
    control.value = history.state?.[at] ?? control.value;
    if (control.selectedIndex < 0) control.selectedIndex = 0; // the report was made again, without that choice
    control.addEventListener("input", onChoice);
  });
  document.addEventListener("keydown", onKey);
  save.addEventListener("click", download);
  load.addEventListener("click", () => element("file").click());
  element("file").addEventListener("change", upload);
  element("close").addEventListener("click", () => (next.hidden = true));
  window.addEventListener("storage", restore); // the same items in another tab
  bar.hidden = element("help").hidden = element("saving").hidden = false;
  restore();
  arrange();
})();
