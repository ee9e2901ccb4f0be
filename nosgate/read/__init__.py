"""Captures, flow logs and tables, read into chunks with the columns of the `input` table."""
