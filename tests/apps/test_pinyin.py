"""Pinyin as it is typed."""

import gc
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLE_LINES, knflow_command, knflow_json

import knflow
from knflow.apps.typing import search, word_scores
from knflow.apps.typing.lexicon import Lexicon, syllables
from knflow.apps.typing.runs import FUZZY_PAIRS
from knflow.apps.typing.spelling import spell
from knflow.query.model import scorer_of


def best(model, pinyin, **settings):
    return knflow.decode_pinyin(model, pinyin, **settings)[0].text


@pytest.mark.parametrize(
    ("pinyin", "text"),
    [
        ("jin tian tian qi hen hao", "今天天气很好"),
        ("JinTianTIANQIhenhao", "今天天气很好"),
        ("jīn tiān tian1 qi4", "今天天气"),
        ("wo xiang qu xi'an", "我想去西安"),
        ("xianzai jidian le", "现在几点了"),
        ("lv you", "旅游"),
        ("lüyou", "旅游"),
        ("LÜ YOU", "旅游"),
        ("wo xiang qu yin hang", "我想去银行"),
        ("zi xing che", "自行车"),
        ("", ""),
        # Initials, and a last syllable on its way.
        ("zhongg", "中国"),
        ("zxche", "自行车"),
        ("z'x'che", "自行车"),
        ("zh guo ren min", "中国人民"),
        ("zhrmghg", "中华人民共和国"),
        ("jt tianqi hh", "今天天气很好"),
        ("women yiqi qu gongyu", "我们一起去公园"),
        ("tushugua", "图书馆"),
        ("deng yihuir", "等一会儿"),
        # What is not pinyin.
        ("ni hao，2026 wifi", "你好，2026wifi"),
        ("wo kan CCTV", "我看CCTV"),
        ("wokanCCTVxinwen", "我看CCTV新闻"),
        ("ZG", "ZG"),
        ("wo yong Linux he python", "我用Linux和python"),
        ("mp3 café", "mp3café"),
        ("ni3hao3", "你好"),
        ("wo you6 benshu", "我有6本书"),
        ("wo you12 benshu", "我有12本书"),
        ("wo you 3 benshu", "我有3本书"),
        ("zhongg2026", "中国2026"),
        ("xiawu3:30", "下午3:30"),
        ("zengzhang3.5%", "增长3.5%"),
        ("zengzhang3%", "增长3%"),
        ("woyongiPhonedadianhua", "我用iPhone打电话"),
        ("woyongpythongongzuo", "我用python工作"),
        ("wo de app ok", "我的appok"),
        ("ta shi CEO", "他是CEO"),
        ("tayongAIgongzuo", "他用AI工作"),
        ("A gongsi", "A公司"),
        ("AI", "AI"),
        ("SHUI", "水"),
        ("ni don't", "你don't"),
        ("kan https://a.example/nihao", "看https://a.example/nihao"),
        ("wo shi me@qq.example", "我是me@qq.example"),
    ],
)
def test_pinyin(sample_model, pinyin, text):
    assert best(sample_model, pinyin) == text


@pytest.mark.parametrize("pinyin", ["zgrenmin", "z'g'renmin", "zh g ren min"])
def test_initials_that_fit_several_words_offer_each(sample_model, pinyin):
    found = [each.text for each in knflow.decode_pinyin(sample_model, pinyin, n=3)]
    assert {"中国人民", "这个人民"} <= set(found)


@pytest.mark.parametrize(
    ("pair", "pinyin", "text"),
    [
        ("z/zh", "zongguo renmin", "中国人民"),
        ("c/ch", "zixingce shang", "自行车上"),
        ("s/sh", "tusuguan", "图书馆"),
        ("n/l", "naoshimen", "老师们"),
        ("in/ing", "jingtian tianqi", "今天天气"),
        ("en/eng", "penyoumen", "朋友们"),
        ("an/ang", "shanhai renmin", "上海人民"),
    ],
)
def test_fuzzy_pairs(sample_model, pair, pinyin, text):
    others = [each for each in FUZZY_PAIRS if each != pair]
    assert best(sample_model, pinyin, fuzzy=True) == best(sample_model, pinyin, fuzzy=pair) == text
    assert best(sample_model, pinyin, fuzzy=others) != text
    with pytest.raises(knflow.OptionError, match="f/h is not a fuzzy pair"):
        best(sample_model, pinyin, fuzzy="f/h")


def test_the_committed_text_is_the_context():
    model = knflow.train(["我们坐火车", "他们做作业"] * 20)
    assert best(model, "zuo", context="我们") == "坐"
    assert best(model, "zuo", context="他们") == "做"
    assert knflow.pinyin_candidates(model, "zuo", context="我们")[0] == ("坐", "")


def test_candidates_are_the_sentence_and_then_first_words(sample_model):
    found = knflow.pinyin_candidates(sample_model, "jin1tian tianqi'hh", k=20)
    assert found[0] == ("今天天气很好", "")
    assert ("今天", "tianqi'hh") in found[:4]
    assert ("金", "tian tianqi'hh") in found
    assert len({each.text for each in found}) == len(found) == 20
    assert ("今天", "tianqi") in knflow.pinyin_candidates(sample_model, "jintiantianqi")
    assert ("我们", "qu") in knflow.pinyin_candidates(sample_model, "womenqu")
    assert ("西", "an") in knflow.pinyin_candidates(sample_model, "xian", k=60)
    assert "你好" in [each.text for each in knflow.pinyin_candidates(sample_model, "nh")]
    assert knflow.pinyin_candidates(sample_model, "CCTV xinwen")[1] == ("CCTV", "xinwen")
    assert knflow.pinyin_candidates(sample_model, " ") == []
    assert knflow.pinyin_candidates(sample_model, "3.14") == [("3.14", "")]


@pytest.mark.parametrize("unit", ["jieba", "word"])
def test_models_of_words(unit):
    lines = SAMPLE_LINES[:300] if unit == "jieba" else ["今天 天气 很 好", "阿狸猫 很 好"] * 9
    model = knflow.train(lines, unit=unit)
    assert best(model, "jintian tianqi hh") == "今天天气很好"
    assert best(model, "rengongzhineng") == "人工智能"  # Only the lexicon has it.
    assert unit == "jieba" or best(model, "alimao") == "阿狸猫"  # Only the model has it.


def test_a_word_keeps_its_own_reading():
    lexicon = Lexicon.of({"行": 1, "银行": 1, "行走": 1, "工商银行": 1, "abc": 1})
    names, found = syllables().names, set()
    for entry, word in enumerate(lexicon.words):
        node, reading = lexicon.first_entries.searchsorted(entry, "right") - 1, []
        while node:
            node, syllable = divmod(lexicon.keys[node - 1], len(names))
            reading.insert(0, names[syllable])
        found.add(f"{word} {' '.join(reading)}")
    assert found == {
        *("银行 yin hang", "行走 xing zou", "工商银行 gong shang yin hang"),
        *("行 xing", "行 hang", "行 heng"),
    }


@given(st.text("zhaongiu 'A3", max_size=12))
def test_typing_key_by_key_gives_what_the_whole_input_gives(sample_model, text):
    def shown(pinyin):
        sentences = knflow.decode_pinyin(sample_model, pinyin, n=2)
        return sentences, [knflow.pinyin_candidates(sample_model, pinyin, k=k) for k in (2, 9)]

    for size in range(len(text) + 1):
        typed = shown(text[:size])
    shown("e")
    assert shown(text) == typed


def test_a_key_extends_the_search_before_it_as_the_page_asks(sample_model, monkeypatch):
    def shown(pinyin):
        knflow.pinyin_candidates(sample_model, pinyin)
        knflow.decode_pinyin(sample_model, pinyin, n=5)

    shown("womenjintianqu")
    ends, extend = [], search.Search._next_column
    monkeypatch.setattr(
        search.Search, "_next_column", lambda *given: ends.append(given[-1]) or extend(*given)
    )
    shown("womenjintianqug")
    assert min(ends) >= len("womenjintian")


@given(st.text("zhaongmiu ", max_size=8))
def test_no_way_of_typing_a_syllable_is_likelier_than_certain(text):
    for typed in (text, f"ng {text}"):
        assert all(edge.cost <= 0 for edge in spell(typed, FUZZY_PAIRS).edges)


def test_a_beam_is_narrow_and_has_one_hypothesis_for_each_context(sample_model):
    scorer = scorer_of(sample_model)
    found = search.Search(scorer, word_scores.word_scorer_of(scorer), np.int32([[1, 1]]), 1)
    found.run(spell("t sh zhongguo").edges, {})
    beams = [column.beam for column in found.columns.values()]
    assert max(len(beam.texts) for beam in beams) == search.BEAM
    assert all(len(np.unique(beam.contexts, axis=0)) == len(beam.texts) for beam in beams)


WORDS = {"他": "ta", "她": "ta", "是": "shi", "事": "shi", "三": "san", "他是": "ta shi"}
WORDS |= {"事实": "shi shi", "天": "tian", "十三": "shi san", "安": "an"}


def twin(model, context, pinyin):
    """The score of every text that the edges spell in WORDS, by trying each path."""
    edges, names, scores = spell(pinyin).edges, syllables().names, {}

    def walks(place, reading):
        if not reading:
            yield place, 0
        for edge in edges if reading else []:
            if edge.start == place and reading[0] in names[edge.first : edge.stop]:
                yield from ((end, edge.cost + cost) for end, cost in walks(edge.end, reading[1:]))

    def extend(place, text, score):
        if place == edges[-1].end:
            ends = sum(model.probability(mark, f"<s>{context}{text}") for mark in ("。", "</s>"))
            scores[text] = max(score + math.log10(0.003 + 0.997 * ends), scores.get(text, -1e9))
        for word, reading in WORDS.items():
            own = 10 ** (
                model.score(context + text + word, eos=False)
                - model.score(context + text, eos=False)
            )
            step = 0.6 * math.log10(0.9 * own + 0.1 * 0.01) + 0.4 * math.log10(0.01) - 0.2
            for end, cost in walks(place, reading.split()):
                extend(end, text + word, score + step + cost)

    extend(0, "", 0)
    return scores


@pytest.mark.parametrize("pinyin", ["tashi", "tss", "t shi s", "shishisantia", "tian", "shisan"])
def test_the_search_finds_what_trying_every_path_finds(pinyin, monkeypatch):
    monkeypatch.setattr(word_scores, "word_frequencies", lambda: dict.fromkeys(WORDS, 0.01))
    monkeypatch.setattr(search, "BEAM", 200)
    monkeypatch.setattr(search, "TRIALS", 10_000)
    lines = map("".join, itertools.permutations(["他是", "事实", "三天", "她", "十三安。"], 2))
    model = knflow.train(list(lines))
    lexicon = word_scores.word_scorer_of(scorer_of(model)).lexicon
    # The model's other characters, and rare readings, are words too. Here they must not be.
    is_listed = [word in WORDS for word in lexicon.words]
    lexicon.log10_shares[~(is_listed & (lexicon.log10_shares == 0))] = -99
    expected = sorted(twin(model, "她", pinyin).items(), key=lambda pair: -pair[1])[:3]
    found = knflow.decode_pinyin(model, pinyin, n=3, context="她")[: len(expected)]
    assert [each.score for each in found] == pytest.approx([s for _, s in expected], abs=1e-4)
    assert found[0].text == expected[0][0]


@pytest.mark.cross_section
def test_the_pinyin_command(sample_folder):
    def printed(*flags, input):
        return knflow_command("pinyin", "-m", sample_folder, *flags, input=input).stdout

    lines = printed("-n", 3, input="ta shi\n\nxie xie\n").split("\n")
    assert [len(set(line.split("\t"))) for line in lines] == [3, 1, 3, 1]
    assert lines[2].startswith("谢谢\t")
    rows = knflow_json("pinyin", "-n", 9, "-m", sample_folder, input="ta shi")
    assert [row["score"] for row in rows] == sorted((row["score"] for row in rows), reverse=True)
    assert printed("--fuzzy", input="tusuguan") == printed(
        "--fuzzy-pairs", "s/sh", input="tusuguan"
    )
    assert printed("--context", "今天天", input="q") == "气\n"
    rows = knflow_json("pinyin", "--candidates", 4, "-m", sample_folder, input="jintiantq")
    assert {"text": "今天", "rest": "tq"} in rows


def test_a_long_line_keeps_only_so_many_columns(sample_model):
    kept, clause = [], "jin tian tian qi hen hao, "
    for times in (30, 300):
        assert best(sample_model, clause * times).count("今天天气很好") == times
        kept.append(sum(isinstance(each, search.SearchColumn) for each in gc.get_objects()))
    assert 0 < kept[1] < 1.2 * kept[0]
