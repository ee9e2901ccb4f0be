"""What follows a verdict: alerts, their EVE records, and the replay of the queue."""
