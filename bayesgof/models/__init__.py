"""The models. Each has a folder; the files beside the folders hold what all of them share."""
