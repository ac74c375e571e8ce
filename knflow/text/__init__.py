"""From files to token ids: reading, decoding, cleaning, and the vocabulary."""
