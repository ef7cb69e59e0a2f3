# Writes flexsurv's answers for the flexible families: Rscript tests/reference/flexible.R
suppressMessages({library(flexsurv); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
from_file <- function(name) read.csv(file.path(here, paste0(name, ".csv")))
study <- function(data, outcome, terms, binary) list(data = data, outcome = outcome, terms = terms, binary = binary)
sets <- list(
  gbsg = study(survival::gbsg, "Surv(rfstime / 365.25, status)", "hormon", "hormon"),
  lung = study(survival::lung, "Surv(time, status == 2)", "sex + age", "sex"),
  pbc = study(subset(survival::pbc, !is.na(protime)), "Surv(time / 365.25, status == 2)", "log(bili) + age + edema", "edema"),
  rotterdam = study(survival::rotterdam, "Surv(dtime / 365.25, death)", "chemo + log1p(nodes) + grade", "chemo"),
  heart = study(survival::heart, "Surv(start, stop, event)", "surgery + age", "surgery"),
  veteran = study(from_file("veteran"), "Surv(time, status)", "trt + karno", "trt"),
  nwtco = study(from_file("nwtco"), "Surv(edrel / 365.25, rel)", "histol + stage", "histol")
)
tight <- list(reltol = 1e-14, maxit = 5000)

# `options` are ours, and `fitter` takes the formula. Survival is that of the first row, at three times.
case <- function(name, options, fitter, terms = sets[[name]]$terms) {
  set <- sets[[name]]
  fit <- suppressWarnings(fitter(as.formula(paste(set$outcome, "~", set$terms)), set$data))
  times <- unname(quantile(fit$data$Y[, "stop"], c(0.2, 0.6, 1))) * c(1, 1, 2)
  survival <- summary(fit, set$data[1, ], t = times, ci = FALSE, tidy = TRUE)$est
  list(data = name, formula = paste(set$outcome, "~", terms), options = options, log_likelihood = fit$loglik,
       estimates = as.list(fit$res.t[, "est"]), errors = as.list(fit$res.t[, "se"]), times = times, survival = survival)
}
by_family <- function(dist, ...) function(formula, data) flexsurvreg(formula, data = data, dist = dist, control = tight, ...)
by_spline <- function(k, ...) function(formula, data) flexsurvspline(formula, data = data, k = k, control = tight, ...)

cases <- list()
for (name in names(sets)) {
  binary <- paste("~", sets[[name]]$binary)
  on <- function(...) setNames(rep(list(as.formula(binary)), ...length()), c(...))
  add <- function(key, ...) {
    cases[[paste(name, key)]] <<- tryCatch(case(name, ...), error = function(e) message("flexsurv fails on ", name, " ", key))
  }
  add("gamma", list(family = "gamma"), by_family("gamma"))
  add("generalised gamma", list(family = "generalised_gamma"), by_family("gengamma"))
  add("Weibull shape", list(family = "weibull", shape = binary), by_family("weibull", anc = on("shape")))
  add("gamma shape", list(family = "gamma", shape = binary), by_family("gamma", anc = on("shape")))
  for (scale in c("hazard", "odds", "normal")) {
    add(paste(scale, "spline"), list(family = "spline", scale = scale), by_spline(2, scale = scale))
  }
  add("4 knots", list(family = "spline", knots = 4), by_spline(4))
  add("spline shape", list(family = "spline", knots = 1, shape = binary), by_spline(1, anc = on("gamma1")))
  changing <- sub(sets[[name]]$binary, sprintf("tv(%s)", sets[[name]]$binary), sets[[name]]$terms)
  add("tv", list(family = "spline", knots = 1), by_spline(1, anc = on("gamma1", "gamma2")), terms = changing)
}
cases[["gbsg Gompertz shape"]] <- case("gbsg", list(family = "gompertz", shape = "~ hormon"),
                                      by_family("gompertz", anc = list(shape = ~hormon)))
save_json(cases, "flexible")

# Excess hazards over 0.0005 exp(0.09 (floor(age + t) - 30)) a year. flexsurv leaves out the background's own integral.
excess <- function(name, time, options, fitter) {
  set <- sets[[name]]
  data <- transform(set$data, rate = 0.0005 * exp(0.09 * (floor(age + time) - 30)))
  formula <- paste(set$outcome, "~", set$terms)
  fit <- suppressWarnings(fitter(as.formula(formula), data))
  list(data = name, formula = formula, options = options, log_likelihood = fit$loglik, estimates = as.list(fit$res.t[, "est"]))
}
of_family <- function(dist) function(formula, data) flexsurvreg(formula, data = data, dist = dist, bhazard = rate, control = tight)
of_spline <- function(formula, data) flexsurvspline(formula, data = data, k = 2, bhazard = rate, control = tight)
save_json(list(
  `gbsg Weibull` = excess("gbsg", gbsg$rfstime / 365.25, list(family = "weibull"), of_family("weibull")),
  `gbsg spline` = excess("gbsg", gbsg$rfstime / 365.25, list(family = "spline"), of_spline),
  `rotterdam generalised gamma` = excess("rotterdam", rotterdam$dtime / 365.25, list(family = "generalised_gamma"), of_family("gengamma"))
), "excess")
