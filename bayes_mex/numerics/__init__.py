"""Arrays in, arrays out: filters, traces, polynomial tables, optimisers and sandwiches."""
