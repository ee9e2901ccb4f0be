"""A seeded simulation of a site: a home, attacks and mishaps go in, and the site's claims are checked. See docs/simulation.md."""
