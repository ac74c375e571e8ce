"use strict";
// The pinyin tab, as an input method: type, pick a candidate by its number, and go on.

const composing = $("pinyin-text");
const committed = $("committed");
const CHINESE_MARKS = { ",": "，", ".": "。", "?": "？", "!": "！", ";": "；", ":": "：", "\\": "、" };
// Picking must wait for the server. Keys that come meanwhile wait their turn, so none is lost.
let waiting = 0;
let turn = Promise.resolve();

const pinyinFields = () => ({
  text: composing.value,
  context: [...committed.textContent].slice(-50).join(""),
  fuzzy: $("fuzzy").checked,
});

function showCandidates() {
  ask("candidates", pinyinFields(), (candidates) =>
    $("first-words").replaceChildren(...candidates.map(({ text }, index) => {
      const button = element("button", element("small", index + 1), text);
      // The buttons may be older than the letters, so a click picks by text, and not by number.
      button.addEventListener("click", () => enqueue(() => pick((each) => each.text === text)));
      return button;
    })), "pinyin");
  ask("pinyin", { ...pinyinFields(), n: 5 }, (sentences) =>
    $("sentences").replaceChildren(...sentences.filter(({ text }) => text).map(({ text }) => element("li", text))));
}

const numbered = (wanted) => (_, index) => index + 1 === wanted;

async function pick(isWanted) {
  const candidates = await answerOf("candidates", pinyinFields());
  const chosen = !candidates.error && candidates.find(isWanted);
  if (!chosen) return;
  committed.append(chosen.text);
  composing.value = chosen.rest;
}

async function press(key) {
  const begun = composing.value.trim();
  if (begun && /^[1-9 ]$/.test(key)) {
    await pick(numbered(key === " " ? 1 : Number(key)));
  } else if (key in CHINESE_MARKS) {
    if (begun) await pick(numbered(1));
    committed.append(CHINESE_MARKS[key]);
  } else if (key === "Enter" || key === "Escape") {
    if (key === "Enter") committed.append(composing.value || "\n");
    composing.value = "";
  } else if (key === "Backspace") {
    if (composing.value) composing.value = composing.value.slice(0, -1);
    else committed.textContent = [...committed.textContent].slice(0, -1).join("");
  } else if (!begun && /^[\d ]$/.test(key)) {
    committed.append(key);
  } else {
    composing.value += key;
  }
}

function enqueue(action) {
  waiting += 1;
  turn = turn.then(action).finally(() => {
    waiting -= 1;
    if (!waiting) showCandidates();
  });
  composing.focus();
}

composing.addEventListener("keydown", (event) => {
  const { key } = event;
  if (event.isComposing || event.ctrlKey || event.metaKey || event.altKey) return;
  const edits = key === "Backspace" ? composing.value : key.length === 1 && !/[\d ]/.test(key) && !(key in CHINESE_MARKS);
  if ((edits && !waiting) || !(key.length === 1 || ["Enter", "Escape", "Backspace"].includes(key))) return;
  event.preventDefault();
  enqueue(() => press(key));
});
// The server loads the lexicon on the first request, so that is made before the first key.
async function loadLexicon() {
  $("loading").hidden = false;
  await answerOf("candidates", { text: "women" });
  $("loading").hidden = true;
}

composing.addEventListener("focus", loadLexicon, { once: true });
onText(composing, showCandidates);
$("fuzzy").addEventListener("change", showCandidates);
