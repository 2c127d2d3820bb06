"""Planning by the instantaneous feedback law."""
