"""What every other package stands on: addresses, arrays, time, units and errors."""
