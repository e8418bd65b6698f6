"""Tables and plots. They read results through their public attributes only."""
