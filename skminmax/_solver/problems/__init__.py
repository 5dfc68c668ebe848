"""One file per problem: its functions, its domain and both of its bounds, in the user's units."""
