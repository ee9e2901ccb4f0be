"""The live page of a site."""
