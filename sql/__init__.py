"""DuckDB queries, one to a file. Each `check_<stage>.sql` counts violations in columns named `<table>: <fact>`."""
