# Writes the bundled public data sets. Run from this folder: Rscript export.R
save <- function(frame, name) write.csv(frame, paste0(name, ".csv"), row.names = FALSE, na = "", quote = FALSE)
save(survival::pbc, "pbc")
save(survival::lung, "lung")
save(survival::heart, "heart")
save(survival::rotterdam, "rotterdam")
save(survival::gbsg, "gbsg")
save(MASS::motors, "motorettes")
