"""What the rest of the library runs on: compiled kernels, threads, memory, arrays and files."""
