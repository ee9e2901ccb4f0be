"""Where a running engine's traffic comes from: a pipe of packets, a router's exports, or a folder of Zeek logs."""
