// The dashboard's entry point. The whole page is a function of the feeds and the views' state.

import { session } from "./core/api.js";
import { theme } from "./core/colours.js";
import { render } from "./core/dom.js";
import { poll, withFeeds } from "./core/feeds.js";
import { onRedraw, redraw } from "./core/redraw.js";
import { frame } from "./views/frame.js";
import { signIn } from "./views/sign-in.js";

const app = /** @type {HTMLElement} */ (document.getElementById("app"));

onRedraw(() => {
  document.documentElement.dataset.theme = theme();
  withFeeds(() => render(app, [session.locked ? signIn() : frame()]));
});
addEventListener("hashchange", redraw);
addEventListener("resize", redraw);
setInterval(poll, 500);
// Figures go stale when nothing arrives, so that too must be drawn.
setInterval(redraw, 2000);
redraw();
