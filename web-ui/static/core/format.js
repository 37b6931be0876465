// Figures for people. A missing one shows as a dash.

/** @typedef {(value: number | null | undefined) => string} Format */

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @type {(show: (value: number) => string) => Format} */
const orDash = (show) => (value) => (value === null || value === undefined ? "–" : show(value));

/** @type {(units: string[]) => (value: number) => string} */
const inThousands = (units) => (value) => {
  const power = units.findLastIndex((_, at) => at === 0 || value >= 999.5 * 1000 ** (at - 1));
  return threeDigits.format(value / 1000 ** power) + units[power];
};

export const count = orDash(whole.format);
export const short = orDash((n) => inThousands(["", "k", "M", "G"])(Math.round(n * 10) / 10));
export const bytes = orDash((n) => inThousands([" B", " kB", " MB", " GB", " TB"])(Math.round(n)));
export const micros = orDash(inThousands([" µs", " ms", " s"]));
export const percent = orDash((part) => `${Number((100 * part).toFixed(1))}%`);
export const times = orDash((ratio) => `${ratio.toFixed(2)}×`);

export const duration = orDash((seconds) => {
  if (seconds < 1) return "under 1 s";
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return `${threeDigits.format(seconds / 3600)} h`;
});

export const clock = orDash((ms) => new Date(ms).toLocaleTimeString("en-GB"));

export const moment = orDash((ms) => {
  return `${new Date(ms).toLocaleDateString("en", { month: "short", day: "numeric" })}, ${clock(ms)}`;
});

/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {string} text A message of the API, which starts in lower case. */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
