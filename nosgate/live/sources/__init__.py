"""Where a running watcher's traffic comes from: a pipe of packets, a router's exports, or a folder of Zeek logs."""
