# How the scripts beside this one write their files, into the folder `here`.
save_csv <- function(data, name) write.csv(data, file.path(here, paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
save_json <- function(cases, name) {
  lines <- sapply(names(cases), function(key) paste0('"', key, '":', toJSON(cases[[key]], digits = I(10), auto_unbox = TRUE)))
  writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path(here, paste0(name, ".json")))
}
# A column of weights, under the name of our argument for it.
weighting <- function(weights) if (identical(weights, "count")) list(counts = weights) else list(weights = weights)[!is.null(weights)]
