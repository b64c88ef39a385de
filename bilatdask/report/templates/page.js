"use strict";

for (const pair of document.querySelectorAll(".pair")) {
  const input = pair.querySelector("input");
  const views = [...pair.querySelectorAll(".view")];
  const buttons = pair.querySelectorAll(".zoom button");
  const cut = () => pair.style.setProperty("--cut", `${input.value}%`);
  input.addEventListener("input", cut);

  // The residual always shows the same place as the slider.
  for (const [view, other] of [views, [...views].reverse()]) {
    view.addEventListener("scroll", () => other.scrollTo(view.scrollLeft, view.scrollTop));
  }

  // Zooming keeps the divider, and the middle of the view, in sight.
  for (const button of buttons) {
    button.addEventListener("click", () => {
      const [view] = views;
      const down = (view.scrollTop + view.clientHeight / 2) / view.scrollHeight;
      pair.style.setProperty("--zoom", button.value);
      for (const each of buttons) each.setAttribute("aria-pressed", each === button);
      view.scrollTo(
        (view.scrollWidth * input.value) / 100 - view.clientWidth / 2,
        view.scrollHeight * down - view.clientHeight / 2,
      );
    });
  }
}

const words = new Intl.Collator(undefined, { numeric: true });

for (const heading of document.querySelectorAll("th")) {
  heading.querySelector("button").addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const each of heading.parentNode.cells) each.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (...rows) => {
      const [a, b] = rows.map((row) => row.cells[heading.cellIndex]);
      if (a.dataset.order && b.dataset.order) return sign * (a.dataset.order - b.dataset.order) || 0;
      // Cells with no number go last either way.
      return !a.dataset.order - !b.dataset.order || sign * words.compare(a.textContent, b.textContent);
    };
    body.append(...[...body.rows].sort(compare));
  });
}
