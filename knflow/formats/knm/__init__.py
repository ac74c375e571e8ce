"""The .knm file: a trie in columns, which is mapped into memory. See docs/formats.md."""
