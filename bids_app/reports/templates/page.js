// Opens what is folded: the rows of a table, the target of a link, and the results for printing.
(() => {
  "use strict";

  function toggleRows(button) {
    button.setAttribute("aria-expanded", button.getAttribute("aria-expanded") !== "true");
    const table = button.closest("table");
    const open = [...table.querySelectorAll("[aria-expanded=true]")].map((own) => own.dataset.opens);
    for (const row of table.querySelectorAll("[data-under]")) {
      row.hidden = !row.dataset.under.split(" ").every((name) => open.includes(name));
    }
  }

  function reveal(hash) {
    const target = document.getElementById(hash.slice(1));
    for (let fold = target?.closest("details"); fold; fold = fold.parentElement.closest("details")) {
      fold.open = true;
    }
  }

  document.addEventListener("click", ({ target }) => {
    const button = target.closest("[data-opens]"), link = target.closest("a[href^='#']");
    if (button) toggleRows(button);
    if (link) reveal(link.hash);
  });
  addEventListener("hashchange", () => reveal(location.hash));
  reveal(location.hash);

  let closed = [];
  addEventListener("beforeprint", () => {
    closed = [...document.querySelectorAll("details.fold:not([open])")];
    for (const fold of closed) fold.open = true;
  });
  addEventListener("afterprint", () => {
    for (const fold of closed) fold.open = false;
  });
})();
