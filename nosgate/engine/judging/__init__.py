"""What judges traffic as it goes by, and the one driver that runs it for worlds, files and streams."""
