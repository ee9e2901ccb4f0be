"""The one page design, and the data behind it. A report packs that data into the page, and the console serves it."""
