"""Stripes with a combiner, which adds up each mapper's stripes before the shuffle."""

from benchmarks.strategies.stripes import Stripes


class CombinedStripes(Stripes):
    combiner = Stripes.reducer


if __name__ == "__main__":
    CombinedStripes.run()
