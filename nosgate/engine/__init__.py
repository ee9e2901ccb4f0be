"""Traffic in; devices, connections, alerts and gates out. It serves captures, sites and `watch` alike."""
