// One modal dialog at a time. The browser keeps the focus inside it, and Escape closes it.

import { Action } from "../core/action.js";
import { h } from "../core/dom.js";
import { set } from "../core/redraw.js";
import { button, submitButton } from "../widgets/controls.js";
import { icon } from "../widgets/icons.js";
import { failure } from "../widgets/parts.js";

/** @import { Child, Props, View } from "../core/dom.js" */
/** @import { Topology } from "../core/model.js" */
/** @typedef {{title: string, wide?: boolean, body: (topology: Topology) => Child}} Dialog */

/** @type {{open: Dialog | null}} */
const state = { open: null };

/** @param {Dialog} dialog */
export function openDialog(dialog) {
  closeDialog();
  set(state, { open: dialog });
}

export function closeDialog() {
  // Closing it before it leaves the page gives the focus back to whatever opened it.
  document.querySelector("dialog")?.close();
  set(state, { open: null });
}

/** @param {Topology} topology */
export function dialogView(topology) {
  const { open } = state;
  return (
    open &&
    h(
      "dialog",
      {
        key: open,
        class: open.wide && "wide",
        "aria-label": open.title,
        oncancel: closeDialog,
        draw: (/** @type {HTMLDialogElement} */ element) => element.open || element.showModal(),
      },
      h("h2", {}, open.title),
      open.body(topology),
      button(icon("close"), closeDialog, { class: "quiet close", "aria-label": "Close dialog" }),
    )
  );
}

/** @type {(action: Action, label: string, props?: Props) => View} */
export const footer = (action, label, props) =>
  h(
    "footer",
    {},
    failure(action.error),
    h(
      "div.buttons",
      {},
      button("Close", closeDialog),
      submitButton(action.busy ? "Working…" : label, {
        class: "primary",
        ...props,
        disabled: action.busy || props?.disabled,
      }),
    ),
  );

/**
 * Asks before something that cannot be undone.
 * @param {string} title
 * @param {string} consequence
 * @param {string} label
 * @param {() => Promise<unknown>} work
 */
export function confirm(title, consequence, label, work) {
  const action = new Action();
  const onsubmit = action.submit(() => work().then(closeDialog));
  const body = () =>
    h("form", { onsubmit }, h("p", {}, consequence), footer(action, label, { class: "danger" }));
  openDialog({ title, body });
}
