# Writes the small data sets and R's answers that the tests beside it read: Rscript tests/reference/fixtures.R
suppressMessages({library(survival); library(splines); library(cmprsk); library(timereg); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
bundled <- function(name) read.csv(file.path(here, "..", "..", "bayesgof", "datasets", paste0(name, ".csv")))
keep <- function(data, name) {
  save_csv(data[sample(nrow(data)), ], name)
  read.csv(file.path(here, paste0(name, ".csv")))
}
plain <- function(x) unname(as.matrix(x))

set.seed(1)
people <- function(n) data.frame(
  x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5), g = sample(c("a", "b", "c"), n, TRUE), s = sample(1:2, n, TRUE),
  o = round(runif(n, -0.5, 0.5), 2), count = sample(1:3, n, TRUE), w = round(runif(n, 0.3, 2.5), 2))
single <- people(60)
single$time <- ceiling(8 * rexp(60, exp(0.5 * single$x - 0.4 * single$z)))
single$status <- rbinom(60, 1, 0.75)
single$entry <- floor(single$time * runif(60) * rbinom(60, 1, 0.6))
single$early <- single$time - 1  # has events at time zero
single$cause <- single$status * sample(c(1, 1, 2), 60, TRUE)
single$untied <- single$time + round(runif(60), 4)
single$closed <- pmin(single$time, 12)  # a closing date, on which events happen too
single$closed_cause <- single$cause * (single$time <= 12)
single$last_censored <- single$cause * (single$time < 12)  # so the censoring curve ends at zero
single$sure_cause <- pmax(single$cause, 1)
single <- keep(single, "single")
repeated <- do.call(rbind, lapply(1:24, function(id) {
  k <- sample(1:4, 1)
  stop <- cumsum(sample(2:7, k, TRUE))
  rows <- cbind(id, people(1)[rep(1, k), ], start = c(0, head(stop, -1)) + rbinom(k, 1, 0.2), stop, status = rbinom(k, 1, 0.7))
  transform(rows, x = round(x + rnorm(k, 0, 0.5), 2))
}))
repeated$untied <- repeated$stop - seq_len(nrow(repeated)) / 100
repeated <- keep(repeated, "repeated")
sets <- list(single = single, repeated = repeated, heart = bundled("heart"), lung = bundled("lung"), pbc = bundled("pbc"))
sets$pbc <- subset(sets$pbc, !is.na(protime))

# Cox models ---------------------------------------------------------------------------------------------------------
cox_case <- function(name, formula, ties, weights = NULL, subject = NULL, robust = FALSE, detail = TRUE) {
  data <- sets[[name]]
  data$case_weight <- if (is.null(weights)) 1 else as.numeric(data[[weights]])
  data$who <- if (is.null(subject)) seq_len(nrow(data)) else data[[subject]]
  model <- as.formula(formula)
  control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50)
  fit <- if (robust) coxph(model, data, weights = case_weight, ties = ties, cluster = who, control = control, model = TRUE)
         else coxph(model, data, weights = case_weight, ties = ties, robust = FALSE, control = control, model = TRUE)
  # coxph's own weights are not repeated rows, neither in Efron's approximation nor in the time scales of cox.zph.
  copies <- if (identical(weights, "count")) coxph(model, data[rep(seq_len(nrow(data)), data$count), ], ties = ties, control = control, model = TRUE) else fit
  out <- list(data = name, formula = formula, options = c(list(ties = ties), weighting(weights), subject = subject),
              coef = I(unname(coef(copies))), se = I(sqrt(unname(diag(vcov(copies))))), log_likelihood = copies$loglik[2])
  y <- fit$y
  stop <- y[, ncol(y) - 1]
  transforms <- c("km", "rank", "identity", if (min(stop[y[, ncol(y)] == 1]) > 0) "log")
  if (!robust) out$zph <- sapply(transforms, function(one) plain(cox.zph(copies, one)$table), simplify = FALSE)
  if (!detail) return(out)
  rows_of <- function(kind, ...) plain(residuals(fit, kind, ...))
  out$residuals <- sapply(c("martingale", "deviance", "score", "dfbeta"), rows_of, simplify = FALSE)
  out$residuals$cox_snell <- plain(predict(fit, type = "expected"))
  # R lists Schoenfeld residuals by stratum and time; put them back in row order.
  sorted <- order(if (grepl("strata", formula)) data$s else 0 * stop, stop)
  back <- order(sorted[y[sorted, ncol(y)] == 1])
  out$residuals$schoenfeld <- rows_of("schoenfeld")[back, , drop = FALSE]
  if (!identical(weights, "count")) out$residuals$scaled_schoenfeld <- rows_of("scaledsch")[back, , drop = FALSE]
  # R's deviance formula is for at most one event, and gives NaN or a wrong number for a subject with more.
  summed <- c("martingale", "score", "dfbeta", if (name != "repeated") "deviance")
  if (!is.null(subject)) out$by_subject <- sapply(summed, rows_of, collapse = data$who, simplify = FALSE)
  out$times <- unname(quantile(stop, c(0.1, 0.4, 0.7), type = 1))
  curves <- lapply(1:3, function(row) {
    curve <- survfit(fit, data[row, ])
    at <- findInterval(out$times, curve$time) + 1
    rbind(c(0, curve$cumhaz)[at], c(0, curve$std.err)[at])
  })
  out$cumulative_hazard <- t(sapply(curves, function(curve) curve[1, ]))
  if (!robust) out$cumulative_hazard_se <- t(sapply(curves, function(curve) curve[2, ]))
  out
}
cox <- list()
for (ties in c("efron", "breslow")) {
  add <- function(label, ...) cox[[paste(label, ties)]] <<- cox_case(..., ties = ties)
  add("factor interaction offset", "single", "Surv(time, status) ~ x * z + g + offset(o)")
  add("time zero", "single", "Surv(early, status) ~ x + z")
  add("entry strata counts", "single", "Surv(entry, time, status) ~ x + z + strata(s)", weights = "count", detail = ties == "breslow")
  add("sampling weights", "single", "Surv(time, status) ~ x + z + strata(s)", weights = "w", robust = TRUE)
  add("recurrent", "repeated", "Surv(start, stop, status) ~ x + z", subject = "id", robust = TRUE)
  add("recurrent weights strata", "repeated", "Surv(start, stop, status) ~ x + z + offset(o) + strata(s)",
      weights = "w", subject = "id", robust = TRUE)
  add("heart", "heart", "Surv(start, stop, event) ~ age + transplant", subject = "id", detail = ties == "efron")
  add("lung", "lung", "Surv(time, status == 2) ~ age + sex", detail = FALSE)
  add("pbc", "pbc", "Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)", detail = FALSE)
  add("natural spline", "lung", "Surv(time, status == 2) ~ ns(age, df = 3) + sex", detail = FALSE)
  add("b spline", "pbc", "Surv(time, status == 2) ~ bs(age, df = 5) + log(bili)", detail = FALSE)
}
save_json(cox, "cox")

# Fine and Gray ------------------------------------------------------------------------------------------------------
crr_case <- function(name, time, status, terms, cause = 1) {
  data <- sets[[name]]
  x <- model.matrix(as.formula(paste("~", terms)), data)[, -1]
  fit <- crr(data[[time]], data[[status]], x, failcode = cause, gtol = 1e-12, maxiter = 50)
  curves <- predict(fit, x[1:3, ])
  shown <- unique(round(seq(1, nrow(curves), length.out = 6)))
  list(data = name, formula = sprintf("Surv(%s, %s) ~ %s", time, status, terms), options = list(cause = cause),
       coef = unname(fit$coef), se = sqrt(diag(fit$var)), log_likelihood = fit$loglik,
       times = curves[shown, 1], incidence = t(plain(curves[shown, -1])))
}
save_json(list(
  ties = crr_case("single", "time", "cause", "x + z + g"),
  untied = crr_case("single", "untied", "cause", "x + z"),
  `time zero` = crr_case("single", "early", "cause", "x + z"),
  `closing date` = crr_case("single", "closed", "closed_cause", "x + z"),
  `censoring curve reaches zero` = crr_case("single", "closed", "last_censored", "x + z"),
  uncensored = crr_case("single", "time", "sure_cause", "x + z"),
  pbc = crr_case("pbc", "time", "status", "age + edema + log(bili) + log(albumin) + log(protime)", 2)
), "fine_gray")

# Parametric models --------------------------------------------------------------------------------------------------
survreg_case <- function(family, terms, weights = NULL) {
  data <- transform(sets$lung, count = 1 + seq_along(age) %% 3, w = 0.5 + (seq_along(age) %% 7) / 4)
  data$case_weight <- if (is.null(weights)) 1 else as.numeric(data[[weights]])
  formula <- paste("Surv(time, status == 2) ~", terms)
  fit <- survreg(as.formula(formula), data, weights = case_weight, dist = family, model = TRUE,
                 control = survreg.control(rel.tolerance = 1e-13))
  dfbeta <- residuals(fit, "dfbeta") * data$case_weight
  variance <- if (identical(weights, "w")) crossprod(dfbeta) else vcov(fit)
  list(data = "lung", formula = formula, options = c(list(family = family), weighting(weights)),
       coef = unname(c(coef(fit), if (family != "exponential") log(fit$scale))), se = sqrt(unname(diag(variance))),
       log_likelihood = fit$loglik[2], dfbeta = plain(dfbeta[1:8, ]))
}
parametric <- list()
for (family in c("exponential", "weibull", "lognormal", "loglogistic")) {
  parametric[[family]] <- survreg_case(family, "age + sex")
  parametric[[paste(family, "counts")]] <- survreg_case(family, "age + sex", "count")
  parametric[[paste(family, "sampling weights")]] <- survreg_case(family, "age + sex", "w")
  parametric[[paste(family, "offset")]] <- survreg_case(family, "age + offset(sex / 2)")
  if (family != "exponential") parametric[[paste(family, "strata")]] <- survreg_case(family, "age + strata(sex)")
}
save_json(parametric, "parametric")

# Aalen's model, Nelson-Aalen and the log-rank test ------------------------------------------------------------------
aalen_case <- function(formula) {
  fit <- aalen(as.formula(formula), single, robust = 0, n.sim = 0, max.time = 12)
  list(data = "single", formula = formula, options = list(method = "ols"), times = fit$cum[-1, 1],
       estimate = t(plain(fit$cum[-1, -1])), variance = t(plain(fit$var.cum[-1, -1])))
}
clustered_case <- function() {
  fit <- aalen(Surv(start, untied, status) ~ x + z, repeated, id = repeated$id, robust = 1, n.sim = 0, max.time = 10)
  list(data = "repeated", formula = "Surv(start, untied, status) ~ x + z", options = list(method = "ols", subject = "id"),
       times = fit$cum[-1, 1], estimate = t(plain(fit$cum[-1, -1])), variance = t(plain(fit$robvar.cum[-1, -1])))
}
# timereg breaks ties at random, so tied times come from aareg, which has a row for each event.
aareg_case <- function(formula, weights = NULL) {
  data <- transform(single, case_weight = if (is.null(weights)) 1 else single[[weights]])
  fit <- aareg(as.formula(formula), data, weights = case_weight, nmin = 1)
  times <- unique(fit$times[fit$times <= 12])
  up_to <- outer(fit$times, times, "<=")
  list(data = "single", formula = formula, options = c(list(method = "ols"), weights = weights), times = times,
       estimate = plain(t(fit$coefficient) %*% up_to), variance = if (is.null(weights)) plain(t(fit$coefficient^2) %*% up_to))
}
save_json(list(
  timereg = aalen_case("Surv(untied, status) ~ x + z"),
  `timereg entry` = aalen_case("Surv(entry, untied, status) ~ x + z"),
  `timereg recurrent` = clustered_case(),
  `aareg ties` = aareg_case("Surv(time, status) ~ x + z"),
  `aareg entry` = aareg_case("Surv(entry, time, status) ~ x + z"),
  `aareg sampling weights` = aareg_case("Surv(time, status) ~ x + z", "w")
), "aalen")

curve_case <- function(response, weights = NULL) {
  data <- transform(single, case_weight = if (is.null(weights)) 1 else single[[weights]])
  fit <- survfit(as.formula(paste(response, "~ g")), data, weights = case_weight, robust = FALSE)
  ended <- fit$n.event > 0
  list(data = "single", formula = paste(response, "~ 1"), counts = if (is.null(weights)) NA else weights,
       time = fit$time[ended], estimate = fit$cumhaz[ended], se = fit$std.chaz[ended])
}
save_json(list(
  ties = curve_case("Surv(time, status)"), `time zero` = curve_case("Surv(early, status)"),
  `entry counts` = curve_case("Surv(entry, time, status)", "count")
), "nelson_aalen")

log_rank_case <- function(name, response, by) {
  test <- survdiff(as.formula(paste(response, "~", by)), sets[[name]])
  list(data = name, formula = paste(response, "~ 1"), by = by, observed = test$obs, expected = test$exp, variance = plain(test$var))
}
save_json(list(
  ties = log_rank_case("single", "Surv(time, status)", "g"), `time zero` = log_rank_case("single", "Surv(early, status)", "g"),
  lung = log_rank_case("lung", "Surv(time, status == 2)", "sex"), pbc = log_rank_case("pbc", "Surv(time, status == 2)", "edema")
), "log_rank")
