import http.client
import json
import re
import shutil
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pytest
from pytest import approx
from support import KNFLOW, SAMPLE, knflow_command, knflow_json, started, write

import knflow


@contextmanager
def serving(model):
    with started(KNFLOW, "serve", "-m", model, "--port", 0) as server:
        yield next(
            int(m[1])
            for line in server.stderr
            if (m := re.search(r"http://127\.0\.0\.1:(\d+)/", line))
        )


@pytest.fixture(scope="module")
def port(sample_folder):
    with serving(sample_folder) as found:
        yield found


def ask(port, path, body=None, **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        data = json.dumps(body).encode() if isinstance(body, dict | list) else body
        connection.request(
            "GET" if body is None else "POST",
            path,
            data,
            {"Content-Type": "application/json", **headers},
        )
        response = connection.getresponse()
        return response.status, json.loads(response.read())


@pytest.mark.cross_section
def test_the_api_answers_as_the_commands_do(port, sample_folder):
    model = ["-m", sample_folder / "model.knm"]
    for name, fields, expected in [
        (
            "predict",
            {"text": "今天", "k": 3, "mode": "fast"},
            knflow_json("predict", "今天", "-k", 3, "--mode", "fast", *model),
        ),
        ("score", {"text": "今天Z"}, knflow_json("score", "--explain", *model, input="今天Z")),
        (
            "pinyin",
            {"text": "nihao", "n": 2},
            knflow_json("pinyin", "-n", 2, *model, input="nihao"),
        ),
        ("correct", {"text": "今天天汽"}, knflow_json("correct", *model, input="今天天汽")),
        ("generate", {"text": "我", "seed": 3}, knflow_json("generate", "我", "--seed", 3, *model)),
    ]:
        assert ask(port, f"/api/{name}", fields) == (200, expected)
    facts = ask(port, "/api/model")[1]
    assert (facts["order"], "EndCounts" in facts["stage_seconds"]) == (3, True)
    assert ask(port, "/api/score", b'{"text": "\\ud800"}')[0] == 200


@pytest.mark.parametrize(
    ("path", "body", "headers", "status", "reason"),
    [
        ("/api/predict", b"{", {}, 400, "not valid JSON"),
        ("/api/predict", b"[" * 50_000, {}, 400, "not valid JSON"),
        ("/api/predict", [], {}, 400, "must be an object"),
        ("/api/predict", {"text": 1}, {}, 400, "type str"),
        ("/api/predict", {"text": "", "k": 0}, {}, 400, "k cannot be 0"),
        ("/api/predict", {"text": "", "k": 101}, {}, 400, "to 100"),
        ("/api/predict", {"text": "", "mod": "fast"}, {}, 400, "did you mean mode"),
        ("/api/generate", b'{"text": "", "temperature": NaN}', {}, 400, "temperature"),
        ("/api/score", {"text": "a" * 2001}, {}, 413, "longer than 2000"),
        ("/api/score", b" " * 70_000, {}, 413, "larger than"),
        ("/api/score", {"text": ""}, {"Content-Type": "text/plain"}, 415, "send JSON"),
        ("/api/predict", None, {}, 405, "Method"),
        ("/nothing", None, {}, 404, "Not Found"),
        ("/api/model", None, {"Host": "other.example"}, 400, "--allow-host"),
        ("/", None, {"Host": "localhost.other.example:80"}, 400, "--allow-host"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_gets_the_reason(port, path, body, headers, status, reason):
    found, answer = ask(port, path, body, **headers)
    assert (found, reason in answer["error"]) == (status, True)


@pytest.mark.cross_section
def test_a_rebuilt_model_is_picked_up_and_a_damaged_one_is_not(sample_folder):
    shutil.copytree(sample_folder, "output")
    with serving("output") as port:
        assert ask(port, "/api/model")[1]["smoothing"] == "modified-kn"
        knflow_command("build", SAMPLE, "--smoothing", "katz")
        expected = knflow.Model("output").predict("我")[0].probability
        assert ask(port, "/api/predict", {"text": "我"})[1][0]["probability"] == approx(expected)
        write("broken", "x").replace("output/model.knm")
        assert ask(port, "/api/model")[1]["smoothing"] == "katz"


@pytest.mark.parametrize("name", ["model.knm", "model.sqlite", "model.binary"])
def test_the_old_model_answers_until_one_that_is_copied_over_it_is_whole(sample_model, name):
    sample_model.save(name)
    knflow.train(["我我我"]).save(f"new-{name}")
    new = Path(f"new-{name}").read_bytes()
    with serving(name) as port, open(name, "r+b", buffering=0) as file:
        ask_next = partial(ask, port, "/api/predict", {"text": "我"})
        before = ask_next()
        file.truncate()  # As cp does.
        for piece in (b"", new[:100], new[100:-3]):
            file.write(piece)
            assert ask_next() == before
        file.write(new[-3:])
        assert ask_next()[1][0]["token"] == "我" != before[1][0]["token"]


@pytest.mark.slow
@pytest.mark.gate
def test_the_page(port, browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=60_000)  # An application's first answer waits for its lexicon.
    page, problems, requests = browser.new_page(viewport={"width": 360, "height": 700}), [], []
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", requests.append)
    page.goto(f"http://127.0.0.1:{port}/")
    box, first = page.locator("#predict-text"), page.locator("#candidates b").first
    page.keyboard.insert_text("今天")
    expect(first).to_have_text("天")
    # An input method: nothing is asked about the unfinished letters.
    method = page.context.new_cdp_session(page)
    method.send("Input.imeSetComposition", {"text": "tian", "selectionStart": 4, "selectionEnd": 4})
    method.send("Input.insertText", {"text": "天"})
    expect(first).to_have_text("气")
    assert not any("tian" in (request.post_data or "") for request in requests)
    page.keyboard.press("Alt+1")
    expect(box).to_have_value("今天天气")
    page.locator("#candidates button", has_text="很").click()
    expect(box).to_have_value("今天天气很")

    def next_tab(name, text):
        """By keyboard alone."""
        page.locator("[aria-selected=true]").focus()
        page.keyboard.press("ArrowRight")
        expect(page.locator(f"#{name}")).to_be_visible()
        page.keyboard.press("Tab")
        page.keyboard.insert_text(text)

    def fits():
        return page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")

    next_tab("score", "今天<script>alert(1)</script>")
    expect(page.locator("#tokens")).to_have_text("今天<script>alert(1)</script></s>")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    expect(page.locator("#why")).to_contain_text("3-gram<s>今")
    heat = page.locator("#tokens button").evaluate_all(
        "all => all.map(b => +b.style.getPropertyValue('--heat'))"
    )
    assert heat[1] < heat[2]
    assert fits()
    next_tab("pinyin", "jintian tianqi")
    expect(page.locator("#sentences li").first).to_have_text("今天天气")
    expect(page.locator("#loading")).to_be_hidden()
    page.keyboard.press("Escape")
    page.keyboard.type("jintian1tianqihenh1,wom")  # Faster than the server answers.
    expect(page.locator("#committed")).to_have_text("今天天气很好，")
    expect(page.locator("#first-words button").first).to_have_text("1我们")
    page.keyboard.type("enyiqi")
    page.get_by_role("button", name=re.compile(r"^\d ?我们$")).click()
    expect(page.locator("#pinyin-text")).to_have_value("yiqi")
    page.keyboard.type(" CCTV\n")
    expect(page.locator("#committed")).to_have_text("今天天气很好，我们一起CCTV")
    page.keyboard.type("3.14-CCTV9\nyi")
    words = page.locator("#first-words button")
    expect(words.first).to_have_text(re.compile("^1[一以已]$"))
    first_page = words.all_inner_texts()
    page.keyboard.type("==-")
    eleventh = ask(port, "/api/candidates", {"text": "yi", "k": 18, "context": "CCTV9"})[1][10]
    expect(words.nth(1)).to_have_text(f"2{eleventh['text']}")
    assert not {each[-1] for each in first_page} & {each[-1] for each in words.all_inner_texts()}
    page.keyboard.insert_text("2")  # With no key event, as from a phone.
    expect(page.locator("#committed")).to_contain_text(f"CCTV3.14-CCTV9{eleventh['text']}")
    assert fits()
    next_tab("correct", "<img src=x onerror=alert(1)>今天天汽很好")
    expect(page.locator("#corrected")).to_have_text("<img src=x onerror=alert(1)>今天天气很好")
    expect(page.locator("#corrected mark")).to_have_text("气")
    next_tab("generate", "<b>我")
    page.keyboard.press("Enter")
    expect(page.locator("#samples li").first).to_contain_text("<b>我")
    page.get_by_role("tab", name="Model").click()
    expect(page.locator("#facts")).to_contain_text("TrigramPKN")
    assert fits()
    assert not problems
    assert all(request.url.startswith(f"http://127.0.0.1:{port}/") for request in requests)
