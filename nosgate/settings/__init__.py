"""One typed, validated model of settings, shared by TOML files, `--set` and the Dagster launchpad."""
