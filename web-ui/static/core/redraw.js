// Any change of state asks for the page to be drawn again. Requests in one frame share a drawing.

let draw = () => {};
let asked = false;

/** @param {() => void} drawPage */
export function onRedraw(drawPage) {
  draw = drawPage;
}

export function redraw() {
  if (asked) return;
  asked = true;
  requestAnimationFrame(() => {
    asked = false;
    draw();
  });
}

/**
 * Changes some fields of a view's state, and draws the page again.
 * @template {object} T
 * @param {T} state
 * @param {Partial<T>} changes
 */
export function set(state, changes) {
  Object.assign(state, changes);
  redraw();
}
