"""Traffic whose flows come and go: devices, the surprises of ordinary life, and attacks to lay over them."""
