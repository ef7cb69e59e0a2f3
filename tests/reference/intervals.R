# Writes the answers for events in intervals: Rscript tests/reference/intervals.R
# bcdeter is from Finkelstein and Wolfe (1985), as in KMsurv. cracks and turbine are from Nelson (1982), as in survival.
suppressMessages({library(survival); library(flexsurv); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))

data(reliability)
bcdeter <- read.csv(file.path(here, "../../bayesgof/datasets/bcdeter.csv"))
cracks <- with(cracks, data.frame(lower = c(NA, days), upper = c(days, NA), n = c(fail, 167 - sum(fail))))
turbine <- with(turbine, data.frame(lower = c(hours * NA, hours), upper = c(hours, hours * NA), n = c(failed, inspected - failed)))
turbine <- subset(turbine, n > 0)

# Exact, left-, right- and interval-censored rows, of which a third enter late.
set.seed(1)
x <- round(rnorm(300), 2)
arm <- rep(0:1, 150)
life <- 10 * rgamma(300, 2) / 2 * exp(0.3 * x - 0.4 * arm)
entry <- round(runif(300, 0, 3), 1) * (runif(300) < 1 / 3)
visits <- entry + t(apply(matrix(round(runif(1200, 1, 6), 2), 300), 1, cumsum))
lower <- apply(ifelse(visits < life, visits, NA), 1, function(v) if (all(is.na(v))) NA else max(v, na.rm = TRUE))
upper <- apply(ifelse(visits >= life, visits, NA), 1, function(v) if (all(is.na(v))) NA else min(v, na.rm = TRUE))
exact <- !is.na(upper) & runif(300) < 0.25
lower[exact] <- upper[exact] <- round(life[exact], 3)
mixed <- subset(data.frame(entry, lower, upper, x, arm), life > entry + 0.01)
for (name in c("cracks", "turbine", "mixed")) save_csv(get(name), name)

sets <- list(bcdeter = "factor(treat)", cracks = "1", turbine = "1", mixed = "x + arm")
outcome <- 'Surv(lower, upper, type="interval2")'
for_r <- function(name) transform(get(name), lower = ifelse(lower == 0, NA, lower), n = if (is.null(get(name)$n)) 1 else n)
counted <- function(name) if (is.null(get(name)$n)) list() else list(counts = "n")

cases <- list()
for (name in names(sets)) for (family in c("exponential", "weibull", "lognormal", "loglogistic")) {
  formula <- paste(outcome, "~", sets[[name]])
  fit <- survreg(as.formula(formula), for_r(name), weights = n, dist = family, control = survreg.control(rel.tolerance = 1e-13))
  estimates <- c(coef(fit), if (family != "exponential") log(fit$scale))
  cases[[paste(name, family)]] <- list(data = name, formula = formula, options = c(list(family = family), counted(name)),
    log_likelihood = fit$loglik[2], estimates = I(unname(estimates)), errors = I(unname(sqrt(diag(vcov(fit))))))
}

# flexsurv's search stops early, so it is run again from its own answer. Survival is that of the first row.
flexible <- function(name, options, fitter) {
  formula <- paste(outcome, "~", sets[[name]])
  data <- for_r(name)
  fit <- suppressWarnings(fitter(as.formula(formula), data, weights = data$n, control = list(reltol = 1e-15, maxit = 5000)))
  for (step in c(1e-4, 1e-5, 1e-5)) fit <- suppressWarnings(fitter(as.formula(formula), data, weights = data$n, inits = fit$res[, "est"],
    control = list(reltol = 1e-16, maxit = 5000, ndeps = rep(step, fit$npars), parscale = fit$res.t[, "se"])))
  times <- unname(quantile(data$upper, c(0.2, 0.6, 1), na.rm = TRUE))
  list(data = name, formula = formula, options = c(options, counted(name)), log_likelihood = fit$loglik, times = times,
       survival = summary(fit, data[1, ], t = times, ci = FALSE, tidy = TRUE)$est)
}
by_name <- function(dist, anc = NULL) function(formula, data, weights, ...) {
  do.call(flexsurvreg, list(formula, data = data, weights = weights, dist = dist, anc = anc, ...))
}
for (name in names(sets)) {
  cases[[paste(name, "gamma")]] <- flexible(name, list(family = "gamma"), by_name("gamma"))
  cases[[paste(name, "gompertz")]] <- flexible(name, list(family = "gompertz"), function(formula, data, weights, inits = NULL, control) {
    if (is.null(inits)) inits <- c(0.5, 0.2) / max(data$upper, na.rm = TRUE)
    if (is.null(control$parscale)) control$parscale <- c(inits[1], rep(1, 1 + length(all.vars(formula[[3]]))))
    by_name("gompertz")(formula, data, weights, inits = inits, control = control)
  })
  cases[[paste(name, "generalised gamma")]] <- flexible(name, list(family = "generalised_gamma"), by_name("gengamma"))
  found <- with(for_r(name), rep(upper, n))
  knot <- median(found, na.rm = TRUE)
  for (scale in c("hazard", "odds", "normal")) {
    spline <- function(formula, data, weights, ...) do.call(flexsurvspline, list(formula, data = data, weights = weights,
      knots = log(knot), bknots = log(range(found, na.rm = TRUE)), scale = scale, ...))
    cases[[paste(name, "spline", scale)]] <- flexible(name, list(family = "spline", knots = I(knot), scale = scale), spline)
  }
}
cases[["mixed shape"]] <- flexible("mixed", list(family = "weibull", shape = "~ arm"), by_name("weibull", list(shape = ~arm)))

# With the same visits for all, the Cox model is a binomial regression on them.
visit <- pmin(ceiling(life / 4), 5)
visits <- data.frame(lower = 4 * (visit - 1), upper = ifelse(visit < 5, 4 * visit, NA), x, arm)
save_csv(visits, "visits")
steps <- do.call(rbind, lapply(1:4, function(k) data.frame(k, found = visit == k, x, arm)[visit >= k, ]))
fit <- glm(found ~ 0 + x + arm + factor(k), binomial("cloglog"), steps, control = glm.control(1e-14))
cases[["cox"]] <- list(coefficients = unname(coef(fit)[1:2]), maximum = as.numeric(logLik(fit)), jumps = unname(exp(coef(fit)[3:6])))

# Turnbull's estimate, by R's own EM.
curve <- survfit(Surv(lower, upper, type = "interval2") ~ 1, for_r("turbine"), weights = n)
cases[["turnbull"]] <- list(at = curve$time, curve = curve$surv)
save_json(cases, "intervals")
