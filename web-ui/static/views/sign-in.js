// Asks for the admin token.

import { Action } from "../core/action.js";
import { call, session, setToken } from "../core/api.js";
import { h } from "../core/dom.js";
import { set } from "../core/redraw.js";
import { field, input, submitButton } from "../widgets/controls.js";
import { failure } from "../widgets/parts.js";

const action = new Action();

export function signIn() {
  const onsubmit = action.submit(async ({ token }) => {
    setToken(token);
    await call("GET", "/topology");
    set(session, { locked: false });
  });
  const token = input({
    name: "token",
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "current-password",
  });
  return h(
    "main.gate",
    { key: "sign-in" },
    h(
      "form.card",
      { onsubmit },
      h("h1.brand", {}, h("img", { src: "logo.svg", alt: "" }), "Slotwise"),
      field(
        "Admin token",
        token,
        "The value of --admin-token. It is kept until you close this tab.",
      ),
      failure(action.error),
      submitButton("Sign in", { class: "primary" }),
    ),
  );
}
