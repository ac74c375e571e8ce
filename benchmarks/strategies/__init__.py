"""The textbook ways to count character trigrams with MapReduce."""
