// Filtering, sorting and marking the report's cards. Names are only ever read from attributes, never written as HTML.
"use strict";
(() => {
  const bar = document.getElementById("review");
  if (!bar) return;
  const galleries = [...document.querySelectorAll(".cards")];
  const cards = galleries.flatMap((gallery) => [...gallery.children]); // worst first within each gallery
  const filters = [...bar.querySelectorAll("[data-filter]")];
  const [order, save, tally] = ["order", "save", "tally"].map((id) => document.getElementById(id));
  const storageKey = `rfpca-marks-${bar.dataset.page}`;
  let kept = true;

  const marked = () => cards.filter((card) => card.dataset.mark !== "none");

  function show(card, mark) {
    card.dataset.mark = mark;
    for (const button of card.querySelectorAll("button")) button.setAttribute("aria-pressed", button.value === mark);
  }

  function count() {
    const fine = marked().filter((card) => card.dataset.mark === "fine").length;
    tally.textContent = `${fine} fine, ${marked().length - fine} faulty, ${cards.length - marked().length} not marked`;
    if (!kept) tally.textContent += ". This browser will not keep them, so save before you leave";
    save.disabled = !marked().length;
  }

  function setMark(card, mark) {
    show(card, mark);
    try {
      const marks = Object.fromEntries(marked().map((each) => [each.dataset.item, each.dataset.mark]));
      localStorage.setItem(storageKey, JSON.stringify(marks));
    } catch {
      kept = false;
    }
    count();
  }

  function restore() {
    let marks = {};
    try {
      marks = JSON.parse(localStorage.getItem(storageKey)) ?? {};
    } catch {
      kept = false;
    }
    for (const card of cards) show(card, marks[card.dataset.item] ?? "none");
    count();
  }

  function arrange() {
    const compare = {
      worst: (a, b) => cards.indexOf(a) - cards.indexOf(b),
      mildest: (a, b) => cards.indexOf(b) - cards.indexOf(a),
      input: (a, b) => a.dataset.item - b.dataset.item,
      reason: (a, b) => a.dataset.reason.localeCompare(b.dataset.reason) || cards.indexOf(a) - cards.indexOf(b),
    }[order.value];
    for (const card of cards) {
      card.hidden = filters.some((filter) => filter.value && filter.value !== card.dataset[filter.dataset.filter]);
    }
    for (const gallery of galleries) gallery.append(...[...gallery.children].sort(compare));
    const folded = document.querySelector("details");
    if (folded) {
      folded.hidden = !folded.querySelector("article:not([hidden])");
      folded.open ||= !galleries.at(-1).querySelector("article:not([hidden])");
    }
  }

  function move(from, step) {
    const shown = [...document.querySelectorAll(".cards article:not([hidden], details:not([open]) *)")];
    const next = from ? shown[shown.indexOf(from) + step] : shown[0];
    next?.focus({ preventScroll: true });
    next?.scrollIntoView({ block: "nearest" });
  }

  function download() {
    const marks = marked().map((card) => ({ ...JSON.parse(card.dataset.key), mark: card.dataset.mark }));
    const text = JSON.stringify({ ...JSON.parse(bar.dataset.marks), marks }, null, 1);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([`${text}\n`], { type: "application/json" }));
    link.download = "marks.json";
    link.click();
  }

  for (const card of cards) {
    const buttons = card.appendChild(document.createElement("div"));
    buttons.className = "buttons";
    card.tabIndex = 0;
    for (const mark of ["fine", "faulty"]) {
      const button = buttons.appendChild(document.createElement("button"));
      button.textContent = button.value = mark;
      button.addEventListener("click", () => setMark(card, card.dataset.mark === mark ? "none" : mark));
    }
  }
  document.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
    const card = event.target.closest(".cards article");
    const key = event.key.toLowerCase();
    const mark = { f: "fine", x: "faulty", u: "none" }[key];
    if (mark && card) setMark(card, mark);
    if (key === "j" || key === "k" || (mark && key !== "u")) move(card, key === "k" ? -1 : 1);
  });
  for (const select of [...filters, order]) select.addEventListener("change", arrange);
  save.addEventListener("click", download);
  window.addEventListener("storage", restore); // the same page in another tab
  bar.hidden = document.getElementById("help").hidden = false;
  restore();
})();
