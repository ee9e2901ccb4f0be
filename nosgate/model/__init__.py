"""What nosgate finds, as typed records. It loads no large library, so `status` and `mute` start at once."""
