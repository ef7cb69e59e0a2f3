# Rscript peers.R WORK FILE: prints the best time, in seconds, of one peer on a CSV file.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
suppressMessages(library(survival))
formula <- Surv(time, event) ~ x0 + x1 + x2 + x3 + x4
fitted <- list(loglik = 0)
if (arguments[1] %in% c("generalised_gamma", "spline")) {
  suppressMessages(library(flexsurv))
  formula <- update(formula, . ~ . - x4)
  work <- if (arguments[1] == "spline") {
    function() fitted <<- flexsurvspline(formula, data = data, k = 2)
  } else {
    function() fitted <<- flexsurvreg(formula, data = data, dist = "gengamma")
  }
} else if (arguments[1] == "coxph") {
  work <- function() cox.zph(coxph(formula, data))
} else {
  suppressMessages(library(mets))
  fit <- phreg(formula, data)
  work <- if (arguments[1] == "gof") {
    function() gof(fit, n.sim = 1000)
  } else {
    function() gofZ.phreg(formula, data, n.sim = 1000)
  }
}
times <- c()
while (length(times) < 3 && sum(times) < 5) times <- c(times, system.time(work())[["elapsed"]])
cat("\n", sprintf('{"seconds": %f, "log_likelihood": %f}', min(times), fitted$loglik), "\n", sep = "")
