# Writes R's answers for effects, curves and the validation of predictions: Rscript tests/reference/predictions.R
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
sets <- list(lung = lung, pbc = subset(pbc, !is.na(protime)), heart = transform(heart, transplant = as.numeric(transplant) - 1),
             veteran = read.csv(file.path(here, "veteran.csv")), gbsg = gbsg)

# Quantiles, restricted means and conditional survival of Cox models ---------------------------------------------------
cox_case <- function(name, formula, rows, time, given) {
  data <- sets[[name]]
  fit <- coxph(as.formula(formula), data, model = TRUE)
  one <- function(row) {
    curve <- survfit(fit, data[row, ], conf.type = "log-log")
    later <- summary(survfit(fit, data[row, ], conf.type = "log-log", start.time = given + 1e-6), times = time)
    list(quantiles = unname(sapply(quantile(curve, c(0.1, 0.25, 0.5)), identity)),
         restricted_mean = unname(summary(curve, rmean = time)$table["rmean"]), given = c(later$surv, later$lower, later$upper))
  }
  terms <- attrassign(model.matrix(fit), terms(fit))
  wald <- sapply(terms, function(j) drop(coef(fit)[j] %*% solve(vcov(fit)[j, j], coef(fit)[j])))
  list(data = name, formula = formula, rows = I(rows - 1), time = time, given = given, curves = lapply(rows, one),
       covariance = unname(vcov(fit)), ratios = unname(summary(fit)$conf.int[, -2, drop = FALSE]), wald = I(unname(wald)))
}
save_json(list(
  lung = cox_case("lung", "Surv(time, status == 2) ~ age + sex", c(1, 7), 500, 180),
  strata = cox_case("lung", "Surv(time, status == 2) ~ age + strata(sex)", c(1, 7), 500, 180),
  pbc = cox_case("pbc", "Surv(time, status == 2) ~ age + factor(edema) + log(bili)", c(1, 2, 4), 3000, 1000),
  veteran = cox_case("veteran", "Surv(time, status) ~ karno + celltype", c(1, 20, 50), 200, 30),
  `start and stop` = cox_case("heart", "Surv(start, stop, event) ~ age + surgery + transplant", c(1, 4), 400, 50)
), "lifetimes")

# Quantiles of parametric models, by the delta method on the log scale -------------------------------------------------
survreg_case <- function(family, dist) {
  fit <- survreg(Surv(time, status == 2) ~ age + sex, lung, dist = dist)
  logs <- predict(fit, lung[c(1, 7), ], type = "uquantile", p = c(0.1, 0.5), se.fit = TRUE)
  area <- function(lp) integrate(function(t) 1 - psurvreg(t, lp, fit$scale, dist), 0, 700, rel.tol = 1e-11)$value
  list(formula = "Surv(time, status == 2) ~ age + sex", family = family, log_quantile = unname(logs$fit), se = unname(logs$se.fit),
       restricted_mean = unname(sapply(predict(fit, lung[c(1, 7), ], type = "lp"), area)))
}
save_json(list(weibull = survreg_case("weibull", "weibull"), lognormal = survreg_case("lognormal", "lognormal"),
               loglogistic = survreg_case("loglogistic", "loglogistic")), "parametric_lifetimes")

# Validation: fit the odd rows, and score the even ones ---------------------------------------------------------------
scores <- function(risk, new, horizon, censoring = "1") {
  found <- Score(list(risk), as.formula(paste("Hist(exit, cause) ~", censoring)), new, times = horizon, cause = 1, summary = "ipa",
                 cens.model = if (censoring == "1") "km" else "cox", conservative = FALSE)
  list(auc = found$AUC$score$AUC, auc_se = found$AUC$score$se, brier = found$Brier$score$Brier[2],
       brier_se = found$Brier$score$se[2], scaled_brier = found$Brier$score$IPA[2])
}
split_up <- function(name, time, cause) {
  data <- sets[[name]]
  data$exit <- data[[time]]
  data$cause <- as.numeric(eval(parse(text = cause), data))
  list(old = data[c(TRUE, FALSE), ], new = data[c(FALSE, TRUE), ])
}
validation_case <- function(name, time, event, terms, horizon, censoring = NULL) {
  parts <- split_up(name, time, event)
  new <- parts$new
  fit <- coxph(as.formula(paste("Surv(exit, cause) ~", terms)), parts$old, model = TRUE)
  risk <- 1 - c(summary(survfit(fit, new), times = horizon)$surv)
  case <- list(data = name, formula = sprintf("Surv(%s, %s) ~ %s", time, event, terms), time = horizon, censoring = censoring, risk = risk)
  # Censoring is modelled up to the horizon only, so those who last are given an event just after it.
  cut <- transform(new, cause = ifelse(exit > horizon, 1, cause), exit = pmin(exit, horizon + 0.5))
  if (!is.null(censoring)) return(c(case, scores(risk, cut, horizon, censoring)))
  lp <- predict(fit, new)
  y <- Surv(pmin(new$exit, horizon), new$cause * (new$exit <= horizon))
  harrell <- concordance(y ~ lp, reverse = TRUE)
  uno <- concordance(y ~ lp, reverse = TRUE, timewt = "n/G2")
  slope <- coxph(y ~ lp, robust = TRUE)
  observed <- summary(survfit(y ~ 1), times = horizon)
  c(case[names(case) != "censoring"], scores(risk, new, horizon),
    list(harrell_c = harrell$concordance, harrell_se = sqrt(harrell$var), uno_c = uno$concordance, uno_se = sqrt(uno$var),
         slope = unname(coef(slope)), slope_se = sqrt(c(vcov(slope))), observed_expected = (1 - observed$surv) / mean(risk)))
}
competing_case <- function(horizon) {
  parts <- split_up("pbc", "time", "c(0, 2, 1)[status + 1]")
  fit <- FGR(Hist(exit, cause) ~ age + bili, parts$old, cause = 1)
  risk <- c(predictRisk(fit, parts$new, horizon))
  observed <- predict(prodlim(Hist(exit, cause) ~ 1, parts$new), times = horizon, cause = 1)
  c(list(data = "pbc", formula = "Surv(time, status) ~ age + bili", cause = 2, time = horizon, risk = risk,
         observed_expected = unname(unlist(observed)) / mean(risk)), scores(risk, parts$new, horizon))
}
save_json(list(
  lung = validation_case("lung", "time", "status == 2", "age + sex", 400),
  `tied risks` = validation_case("lung", "time", "status == 2", "sex", 400),
  pbc = validation_case("pbc", "time", "status == 2", "age + edema + log(bili)", 2500),
  gbsg = validation_case("gbsg", "rfstime", "status", "log(nodes) + log1p(pgr) + hormon", 1500.5),
  `Cox censoring` = validation_case("pbc", "time", "status == 2", "age + edema + log(bili)", 2500, "age + albumin"),
  competing = competing_case(2500)
), "validation")
