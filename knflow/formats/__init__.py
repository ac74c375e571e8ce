"""Model files: SQLite, ARPA and .knm, and the conversions between them."""
