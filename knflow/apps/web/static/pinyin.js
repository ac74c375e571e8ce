"use strict";
// The pinyin tab, as an input method: type, pick a candidate by its number, and go on.

const composing = $("pinyin-text");
const committed = $("committed");
const CHINESE_MARKS = { ",": "，", ".": "。", "?": "？", "!": "！", ";": "；", ":": "：", "\\": "、" };
const PAGE_SIZE = 9;
const LAST_PAGE = 10; // The server gives at most 100 candidates.
const PAGE_TURNS = { "=": 1, PageDown: 1, ArrowDown: 1, "-": -1, PageUp: -1, ArrowUp: -1 };
let paging = { text: "", page: 0 }; // The page holds only while the letters stay the same.
// Picking must wait for the server. Keys that come meanwhile wait their turn, so none is lost.
let waiting = 0;
let turn = Promise.resolve();

const pinyinFields = () => ({
  text: composing.value,
  context: [...committed.textContent].slice(-50).join(""),
  fuzzy: $("fuzzy").checked,
});

const currentPage = () => (paging.text === composing.value ? paging.page : 0);
const upToPage = (page) => ({ ...pinyinFields(), k: PAGE_SIZE * (page + 1) });

async function candidatesOn(page) {
  const candidates = await answerOf("candidates", upToPage(page));
  return candidates.error ? [] : candidates.slice(PAGE_SIZE * page);
}

function showCandidates() {
  const page = currentPage();
  paging = { text: composing.value, page };
  ask("candidates", upToPage(page), (candidates) =>
    $("first-words").replaceChildren(...candidates.slice(PAGE_SIZE * page).map(({ text }, index) => {
      const button = element("button", element("small", index + 1), text);
      // The buttons may be older than the letters, so a click picks by text, and not by number.
      button.addEventListener("click", () => enqueue(() => pick((each) => each.text === text)));
      return button;
    })), "pinyin");
  ask("pinyin", { ...pinyinFields(), n: 5 }, (sentences) =>
    $("sentences").replaceChildren(...sentences.filter(({ text }) => text).map(({ text }) => element("li", text))));
}

const numbered = (wanted) => (_, index) => index + 1 === wanted;

// Commits the wanted candidate of the current page, and says whether there was one.
async function pick(isWanted) {
  const chosen = (await candidatesOn(currentPage())).find(isWanted);
  if (!chosen) return false;
  committed.append(chosen.text);
  composing.value = chosen.rest;
  paging = { text: chosen.rest, page: 0 };
  return true;
}

async function turnPage(step) {
  const page = currentPage() + step;
  if (page >= 0 && page <= LAST_PAGE && (await candidatesOn(page)).length) paging = { text: composing.value, page };
}

async function press(key) {
  const begun = composing.value.trim();
  if (begun && /^[1-9 ]$/.test(key)) {
    if (!(await pick(numbered(key === " " ? 1 : Number(key))))) composing.value += key;
  } else if (key in PAGE_TURNS) {
    if (begun) await turnPage(PAGE_TURNS[key]);
    else if (key.length === 1) committed.append(key);
  } else if (key in CHINESE_MARKS) {
    if (begun) await pick(numbered(1));
    const isInNumber = ".:".includes(key) && /\d$/.test(committed.textContent);
    committed.append(isInNumber ? key : CHINESE_MARKS[key]);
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

function onKey(event, key) {
  const isCommand = /^([\d ]|Enter|Escape)$/.test(key) || key in CHINESE_MARKS || key in PAGE_TURNS;
  const edits = !isCommand && (key.length === 1 || key === "Backspace");
  const boxCanEdit = !waiting && (key !== "Backspace" || composing.value);
  if (event.isComposing || !(isCommand || (edits && !boxCanEdit))) return;
  event.preventDefault();
  enqueue(() => press(key));
}

composing.addEventListener("keydown", (event) => event.ctrlKey || event.metaKey || event.altKey || onKey(event, event.key));
// A phone's keyboard may send a character with no key event.
composing.addEventListener("beforeinput", (event) => event.inputType === "insertText" && event.data?.length === 1 && onKey(event, event.data));
// The server loads the lexicon on the first request, so that is made before the first key.
async function loadLexicon() {
  $("loading").hidden = false;
  await answerOf("candidates", { text: "women" });
  $("loading").hidden = true;
}

composing.addEventListener("focus", loadLexicon, { once: true });
onText(composing, showCandidates);
$("fuzzy").addEventListener("change", () => enqueue(() => {}));
