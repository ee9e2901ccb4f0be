"""Who called whom, under which name, and whether the call was answered."""
