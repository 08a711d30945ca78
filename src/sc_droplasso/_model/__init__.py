"""A fitted model, its stored form, and how it scores cells. Arrays only: no AnnData."""
