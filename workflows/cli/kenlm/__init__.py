"""Commands that take the arguments of KenLM's programs, and print what they print."""
