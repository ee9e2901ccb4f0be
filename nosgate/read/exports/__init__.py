"""NetFlow v5, NetFlow v9 and IPFIX: the flow records that routers send over UDP."""
