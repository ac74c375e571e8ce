"""What a model can be put to: filtering, selection, generation, pinyin, correction, a web page."""
