"""Speed, memory and detection, each beside a peer in the same run. Run them with `./dev bench`."""
