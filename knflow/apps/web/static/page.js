"use strict";
// Everything from the user or the model reaches the page as a text node, never as markup.

const $ = (id) => document.getElementById(id);
const tabs = [...document.querySelectorAll("[role=tab]")];
const percent = (share) => (share > 0 && share < 1e-4 ? "<0.01%" : `${(100 * share).toPrecision(3)}%`);
const brief = (number) => (number === null ? "–" : String(Number(number.toPrecision(4))));
let facts = null;
const latestRequests = {};

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function table(headings, rows) {
  const row = (cells, tag) => element("tr", ...cells.map((cell) => element(tag, cell)));
  return element("table", row(headings, "th"), ...rows.map((cells) => row(cells, "td")));
}

async function answerOf(name, fields) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(fields) };
  try {
    return await (await fetch(`api/${name}`, fields ? post : {})).json();
  } catch {
    return { error: "The server does not answer. Is knflow serve still running?" };
  }
}

// Calls `show` with the answer, unless a later request of its kind has overtaken this one.
async function ask(name, fields, show, panel = name) {
  const request = (latestRequests[name] = {});
  const answer = await answerOf(name, fields);
  if (request !== latestRequests[name] || $(panel).hidden) return;
  $("error").hidden = !answer.error;
  $("error").textContent = answer.error ?? "";
  if (answer.error) $(panel).querySelectorAll(".result").forEach((old) => old.replaceChildren());
  else show(answer);
}

// An input method's unfinished text is not yet the user's text.
function onText(box, update) {
  box.addEventListener("input", (event) => event.isComposing || update());
  box.addEventListener("compositionend", update);
}

// A completion has the whole `text` that is to replace what was `asked`. A prediction is added.
function take({ token, text }, asked) {
  const box = $("predict-text");
  const start = box.selectionStart - (text === undefined ? 0 : asked.length);
  box.setRangeText(text ?? token.replaceAll("▁", " "), start, box.selectionEnd, "end");
  box.focus();
  predict();
}

function predict() {
  const box = $("predict-text");
  const text = [...box.value.slice(0, box.selectionStart)].slice(-1000).join("");
  const route = ["word", "prose", "kenlm"].includes(facts?.text.unit) ? "complete" : "predict";
  ask(route, { text, k: 9, mode: $("mode").value }, (candidates) => {
    const values = candidates.map((each) => each.probability ?? each.score);
    $("candidates").replaceChildren(...candidates.map(({ token, score }, index) => {
      const bar = element("span");
      bar.className = "bar";
      bar.style.width = `${(100 * values[index]) / Math.max(...values)}%`;
      const value = score === undefined ? percent(values[index]) : brief(score);
      const button = element("button", element("span", index + 1), element("b", token), bar, element("span", value));
      button.addEventListener("click", () => box.value.slice(0, box.selectionStart).endsWith(text) && take(candidates[index], text));
      return button;
    }));
  }, "predict");
}

function explain(token, button) {
  for (const other of $("tokens").children) other.setAttribute("aria-pressed", other === button);
  const rows = token.steps.map((step) => [
    step.source + (step.continuation ? " (continuation counts)" : ""), step.context, step.count ?? "–", step.context_count ?? "–",
    brief(step.discount), brief(step.backoff), percent(step.share),
  ]);
  const value = token.log10_probability === null ? "0" : brief(10 ** token.log10_probability);
  $("why").replaceChildren(
    element("h2", `${token.token}: ${value}${token.unknown ? " (not in the vocabulary)" : ""}`),
    table(["From", "Context", "Count", "Of", "Discount", "Back-off", "Share"], rows),
  );
}

function score() {
  ask("score", { text: $("score-text").value }, (answer) => {
    const tokens = $("score-text").value.trim() ? answer.tokens : [];
    const [label, total] = Object.entries(answer)[0];
    $("total").textContent = tokens.length ? `${label.replace("_", " ")}: ${total?.toFixed(3) ?? "−∞"}` : "";
    $("why").replaceChildren();
    $("tokens").replaceChildren(...tokens.map((token) => {
      const button = element("button", token.token);
      const surprise = -(token.log10_probability ?? -Infinity);
      button.style.setProperty("--heat", Math.min(surprise / 6, 0.85));
      button.title = `${(surprise * Math.log2(10)).toFixed(1)} bits`;
      for (const event of ["click", "focus"]) button.addEventListener(event, () => explain(token, button));
      return button;
    }));
  });
}

function correct() {
  ask("correct", { text: $("correct-text").value }, ({ text, changes }) => {
    const changed = new Set(changes.map((change) => change.position));
    $("corrected").replaceChildren(...[...text].map((each, at) => (changed.has(at) ? element("mark", each) : each)));
    const rows = changes.map((each) => [each.position, each.original, each.replacement, percent(each.confidence)]);
    $("changes").replaceChildren(rows.length ? table(["Position", "Typed", "Meant", "Confidence"], rows) : text && "Nothing to change.");
  });
}

function generate(event) {
  event.preventDefault();
  const fields = { text: $("generate-text").value, n: 5, temperature: $("temperature").valueAsNumber, top_p: $("top-p").valueAsNumber };
  if ($("seed").value) fields.seed = $("seed").valueAsNumber;
  ask("generate", fields, (samples) => $("samples").replaceChildren(...samples.map((text) => element("li", text))));
}

function describe(model) {
  facts = model;
  $("summary").textContent = `${model.file} · order ${model.order} · ${model.smoothing} · ${model.ngrams[0].toLocaleString("en")} tokens`;
  const orders = model.ngrams.map((count, index) => [index + 1, count.toLocaleString("en"), (model.parameters[index] ?? []).map(brief).join(", ")]);
  const input = ["files", "lines", "tokens"].filter((name) => name in model.input).map((name) => [name, model.input[name].toLocaleString("en")]);
  const sections = [
    ["Components", ["Name", "Weight"], model.components.map(([name, weight]) => [name, brief(weight)])],
    ["N-grams", ["Order", "Count", "Discounts or parameters"], model.components.length ? [] : orders],
    ["Text", ["Fact", "Value"], [...input, ...Object.entries(model.text)]],
    ["Stages", ["Stage", "Seconds"], Object.entries(model.stage_seconds)],
  ];
  $("facts").replaceChildren(...sections.flatMap(([title, headings, rows]) => (rows.length ? [element("h2", title), table(headings, rows)] : [])));
}

function open(tab) {
  for (const each of tabs) {
    each.setAttribute("aria-selected", each === tab);
    each.tabIndex = each === tab ? 0 : -1;
    $(each.getAttribute("aria-controls")).hidden = each !== tab;
  }
  $("error").hidden = true;
  const name = tab.getAttribute("aria-controls");
  if (name === "model") ask("model", null, describe);
  if (name === "predict" && facts) predict();
}

tabs.forEach((tab, index) => {
  tab.addEventListener("click", () => open(tab));
  tab.addEventListener("keydown", (event) => {
    const step = { ArrowRight: 1, ArrowLeft: tabs.length - 1 }[event.key];
    if (!step) return;
    const next = tabs[(index + step) % tabs.length];
    next.focus();
    open(next);
  });
});
$("predict-text").addEventListener("keydown", (event) => {
  const digit = /^(?:Digit|Numpad)([1-9])$/.exec(event.code);
  if (!digit || !event.altKey || event.isComposing) return;
  event.preventDefault();
  $("candidates").children[digit[1] - 1]?.click();
});
$("predict-text").addEventListener("keyup", (event) => /^(Arrow|Home|End)/.test(event.key) && !event.isComposing && predict());
$("predict-text").addEventListener("click", predict);
$("mode").addEventListener("change", predict);
$("generate-form").addEventListener("submit", generate);
for (const update of [predict, score, correct]) onText($(`${update.name}-text`), update);
fetch("api/model").then((response) => response.json()).then(describe).then(predict);
open(tabs[0]);
