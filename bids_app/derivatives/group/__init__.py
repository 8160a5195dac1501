"""The participants' stored results as a group: who is in it, and what they share."""
