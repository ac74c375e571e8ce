"""The subcommands of `knflow`. Each parses, calls the library and prints."""
