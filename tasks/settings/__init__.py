"""Where a build's options come from: Luigi's settings, TOML files and the folder's last build."""
