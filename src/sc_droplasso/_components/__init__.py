"""One folder for each statistical idea, with its fit, its use on a query and its stored form."""
