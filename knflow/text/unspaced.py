"""Notice Chinese text without spaces on its way to a model of Chinese words."""

import logging
import re

from knflow.text.specials import OOV
from knflow.text.vocabulary import Vocabulary

_HAN = re.compile("[\u4e00-\u9fff]")
_COMMON_WORDS = ("的", "了", "是", "我", "在", "我们", "今天")
_LONG_WORD = 4  # Characters.


class UnspacedWatch:
    """Warns, once, if a model that splits only at spaces gets clauses as its words.

    It looks only at the first `texts_left` texts, and then costs nothing.
    """

    def __init__(self, vocabulary: Vocabulary, unit: str) -> None:
        self._vocabulary = vocabulary
        self.texts_left = 1000 if unit in ("word", "kenlm") else 0

    def _is_unknown(self, word: str) -> bool:
        return self._vocabulary.id_of(word, OOV) == OOV

    def _is_chinese(self) -> bool:
        return not all(map(self._is_unknown, _COMMON_WORDS))

    def see(self, text: str) -> None:
        """Look at the start of a text."""
        self.texts_left = max(self.texts_left - 1, 0)
        if not _HAN.search(text):
            return
        sizes = [(word, len(_HAN.findall(word))) for word in text.split()]
        lost = sum(size for word, size in sizes if size >= _LONG_WORD and self._is_unknown(word))
        if 2 * lost > sum(size for _, size in sizes) and self._is_chinese():
            self.texts_left = 0
            logging.getLogger("knflow").warning(
                "this is a model of words, and takes Chinese text without spaces for one unknown "
                "word. Pass --unit jieba to split the text, or put spaces between its words"
            )
