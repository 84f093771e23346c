"""The principal's searches for the best contract. `api.make_search` chooses among them."""
