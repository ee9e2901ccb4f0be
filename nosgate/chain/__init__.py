"""The steps from packets to delays. Each takes chunks of whole windows, keeps its own state and knows no files."""
