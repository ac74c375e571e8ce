"""Running and looking after builds: the worker, status, rerun, show, clean and the dashboard."""
