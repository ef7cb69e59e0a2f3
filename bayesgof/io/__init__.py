"""Reading tables, and saving and loading fits."""
