"""Which of some priced options to buy."""
