"""KenLM's binary files, format version 5: hash tables or a reversed trie. See docs/formats.md."""
