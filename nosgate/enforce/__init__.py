"""Set gates on a router, with nftables and tc."""
