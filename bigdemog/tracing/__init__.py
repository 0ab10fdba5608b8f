"""Arrays that remember how they were computed, so that derivatives can run either way through a formula."""
