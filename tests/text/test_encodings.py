"""The encoding of a corpus file is detected, or else asked for."""

import re
import tarfile

import pytest
from support import (
    SAMPLE_LINES,
    knflow_command,
    lines_read,
    write,
)

import knflow

TEXTS = {
    "ja": "今日は天気がいいので、公園まで散歩に行きました。\n明日は雨が降るそうです。\n",
    "ko": "오늘은 날씨가 좋아서 공원까지 산책을 갔습니다.\n내일은 비가 온다고 합니다.\n",
    "ru": "Сегодня хорошая погода, и мы пошли гулять в парк.\nЗавтра обещают дождь.\n",
    "hk": "今天天氣很好，我們一起去公園散步吧。\n佢哋話聽日會落雨，記得帶遮啦。\n",
    "pl": "Dziś świeci słońce, więc idziemy na długą przechadzkę.\nJutro może spaść śnieg.\n",
    "el": "Σήμερα ο καιρός είναι καλός και πάμε βόλτα στο πάρκο.\nΑύριο θα βρέξει.\n",
    "tr": "Bugün hava çok güzel, bu yüzden dışarı çıkıp yürüyüş yaptık.\nYarın yağmur yağacak.\n",
    "th": "วันนี้อากาศดีมาก เราจึงไปเดินเล่นที่สวน\nพรุ่งนี้ฝนจะตก\n",
    "fr": "Il fait très beau, et nous allons déjeuner à côté de la forêt.\n",
}


@pytest.mark.parametrize("late", [0, 80_000])
@pytest.mark.parametrize(
    "case",
    [
        "ja:euc-jp",
        "ja:iso-2022-jp",
        "ja:cp932",
        "ko:euc-kr",
        "ru:cp1251",
        "ru:koi8-r",
        "hk:big5hkscs",
        "fr:cp1252",
    ],
)
def test_an_encoding_is_detected(case, late):
    text, encoding = "plain old text\n" * late + TEXTS[case[:2]], case[3:]
    assert lines_read("a", text.encode(encoding))[late:] == TEXTS[case[:2]].splitlines()


def test_an_alphabet_is_not_taken_for_damaged_chinese():
    for text, encoding in (("не удалось открыть файл данных", "koi8-r"), (TEXTS["th"], "tis-620")):
        assert lines_read("a", text.encode(encoding)) == text.splitlines()


@pytest.mark.parametrize("text", ["立刻麻利", "如何", "中文"])
def test_a_few_characters_are_chinese_before_they_are_korean(text):
    assert lines_read("a", text.encode("gbk")) == [text]


@pytest.mark.parametrize(
    "case", ["pl:cp1250", "pl:iso8859-2", "el:cp1253", "el:iso8859-7", "tr:cp1254", "th:tis-620"]
)
def test_an_encoding_is_detected_or_asked_for(case):
    text, encoding = TEXTS[case[:2]], case[3:]
    try:
        assert lines_read("a", text.encode(encoding)) == text.splitlines()
    except knflow.InputError as error:
        names = re.search(r"could be (.*)\)", str(error))[1].split(" or ")
        assert text.splitlines() in [lines_read("a", encoding=name) for name in names]
        assert "--errors" not in str(error)


def test_skipping_is_advised_only_for_a_few_lines():
    good, bad = "\n".join(SAMPLE_LINES * 3).encode(), "\n".join(["", *SAMPLE_LINES]).encode("gbk")
    assert (
        "--errors skip" in knflow_command("preview", write("a", good + bad[:30]), status=1).stderr
    )
    assert "--errors" not in knflow_command("preview", write("a", good + bad), status=1).stderr


@pytest.mark.parametrize("short", ["联通", "谢谢", "好"])
def test_a_short_file_takes_its_neighbours_encoding(short):
    write("corpus/0.txt", short.encode("gbk"))
    write("corpus/1.txt", "\n".join(SAMPLE_LINES[:9]).encode("gbk"))
    write("corpus/2.txt", "café".encode())
    with tarfile.open("corpus.tar", "w") as archive:
        archive.add("corpus")
    assert lines_read("corpus") == lines_read("corpus.tar") == [short, *SAMPLE_LINES[:9], "café"]


@pytest.mark.parametrize(
    ("start", "encoding", "text"),
    [
        ('<?xml version="1.0" encoding="x-mac-cyrillic"?>', "mac-cyrillic", "Вечер в порту" * 9),
        ("<html><meta charset=windows-1257>", "cp1257", "Šalis ir ūkis, žolė" * 9),
        (
            f'<html><!-- <meta charset="koi8-r"> -->{" " * 3000}<meta http-equiv="Content-Type" '
            'content="text/html; charset=ISO-8859-16">',
            "iso8859-16",
            "Țara și școala" * 9,
        ),
        ('<html><meta charset="iso-8859-1">', "utf-8", TEXTS["fr"].strip()),
        ('<html><meta charset="shift_jis">', "cp1251", TEXTS["ru"].split("\n")[0] * 3),
        ('<html><meta charset="unicode_escape">', "gbk", SAMPLE_LINES[0]),
        ('Write <meta charset="koi8-r"> first.', "cp1251", TEXTS["ru"].split("\n")[0] * 3),
    ],
    ids=range(7),
)
def test_a_declared_encoding_wins_if_it_is_right(start, encoding, text):
    assert lines_read("a", f"{start}\n{text}\n".encode(encoding), format="text")[1] == text
