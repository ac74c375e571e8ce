"""ARPA, the text format that every n-gram toolkit reads and writes."""
