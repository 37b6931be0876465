// Views describe the page as plain objects, and `render` changes only what differs. Focus, typed
// text and selections therefore survive updates. Text is only ever set as text.

/**
 * Attributes, and some special properties: `on…` handlers, `key` to tell siblings apart, `style`
 * as an object, and `draw`, which is called with the element after each update.
 * @typedef {Record<string, any>} Props
 * @typedef {{tag: string, props: Props, children: Child[]}} View
 * @typedef {View | string | number | false | null | undefined} Leaf
 * @typedef {Leaf | (Leaf | Leaf[])[]} Child
 */

const SVG = "http://www.w3.org/2000/svg";

/** @type {WeakMap<Node, View>} */
const shown = new WeakMap();

/**
 * @param {string} selector A tag and its classes, such as `div.card.wide`.
 * @param {Props} [props]
 * @param {...Child} children
 * @returns {View}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const names = [...classes, props.class].filter(Boolean).join(" ");
  return { tag, props: { ...props, class: names || undefined }, children };
}

/**
 * @param {Element} parent
 * @param {Child[]} children
 */
export function render(parent, children) {
  // An absent child keeps its place as empty text, so that its siblings keep theirs.
  const views = children.flat(2).map((child) => child || (child === 0 ? "0" : ""));
  const keys = new Set(views.map((view) => typeof view === "object" && view.props.key));
  /** @type {Map<unknown, ChildNode>} */
  const keyed = new Map();
  for (const node of [...parent.childNodes]) {
    const key = shown.get(node)?.props.key;
    if (key !== undefined && keys.has(key)) keyed.set(key, node);
    else if (key !== undefined) node.remove();
  }

  let next = parent.firstChild;
  for (const view of views) {
    const candidate = (typeof view === "object" && keyed.get(view.props.key)) || next;
    const node = candidate && fits(candidate, view) ? candidate : create(parent, view);
    if (node === next) next = node.nextSibling;
    else if (next && shown.get(next)?.props.key === undefined && !isKeyed(view)) {
      next.replaceWith(node);
      next = node.nextSibling;
    } else parent.insertBefore(node, next);

    if (typeof view === "object") update(/** @type {HTMLElement} */ (node), view);
    else if (node.nodeValue !== String(view)) node.nodeValue = String(view);
  }
  while (next) {
    const spare = next;
    next = spare.nextSibling;
    spare.remove();
  }
}

/** @param {View | string | number} view */
function isKeyed(view) {
  return typeof view === "object" && view.props.key !== undefined;
}

/**
 * @param {Node} node
 * @param {View | string | number} view
 */
function fits(node, view) {
  if (typeof view !== "object") return node instanceof Text;
  const old = shown.get(node);
  return old?.tag === view.tag && old.props.key === view.props.key;
}

/**
 * @param {Element} parent
 * @param {View | string | number} view
 * @returns {ChildNode}
 */
function create(parent, view) {
  if (typeof view !== "object") return new Text();
  const inSvg = view.tag === "svg" || parent.namespaceURI === SVG;
  return inSvg ? document.createElementNS(SVG, view.tag) : document.createElement(view.tag);
}

/**
 * @param {HTMLElement} element
 * @param {View} view
 */
function update(element, view) {
  const old = shown.get(element)?.props ?? {};
  for (const name of Object.keys({ ...old, ...view.props })) {
    const value = view.props[name];
    if (value === old[name] || name === "key" || name === "draw") continue;
    if (name.startsWith("on")) Object.assign(element, { [name]: value });
    else if (name === "style") {
      for (const property of Object.keys({ ...old.style, ...value })) {
        element.style.setProperty(property, value?.[property] ?? null);
      }
    } else if (value === undefined || value === null || value === false) {
      element.removeAttribute(name);
    } else element.setAttribute(name, value === true ? "" : value);
  }
  shown.set(element, view);
  render(element, view.children);
  view.props.draw?.(element);
}
