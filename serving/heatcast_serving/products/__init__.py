"""Heat products: each is worked out from a member's own sequence of days, and then counted."""
