"""The file format of saved fits, and its migrations. It knows no model: each registers its classes with `saved`."""
