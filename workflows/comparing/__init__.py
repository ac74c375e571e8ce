"""`knflow compare`: its splits of the corpus, its stages and its report."""
