# Prints JSON: the time of mstate's probabilities and errors for the first 100 subjects in a file of rotterdam's rows.
suppressMessages({library(survival); library(mstate)})
rows <- read.csv(commandArgs(TRUE)[1])
terms <- c("age", "nodes", "hormon")
spread <- function(k, own) cbind(trans = k, setNames(as.data.frame(kronecker(t(1:3 == k), as.matrix(own[terms]))), paste0("v", 1:9)))
long <- do.call(rbind, lapply(1:3, function(k) {
  own <- rows[(rows$start > 0) == (k == 3), ]
  cbind(own[c("start", "stop")], status = own$state == ifelse(k == 1, "recurrence", "death"), spread(k, own))
}))
fit <- coxph(reformulate(c(paste0("v", 1:9), "strata(trans)"), "Surv(start, stop, status)"), long, model = TRUE)
new <- head(rows[rows$start == 0, ], 100)
seconds <- system.time(for (i in 1:100) {
  one <- cbind(do.call(rbind, lapply(1:3, spread, new[i, ])), strata = 1:3)
  suppressWarnings(probtrans(msfit(fit, one, trans = trans.illdeath()), predt = 0))
})[["elapsed"]]
cat(sprintf('{"seconds": %f}\n', seconds))
