# Writes R's answers for periods, clusters and frailties: Rscript tests/reference/remedies.R
# It also writes the columns that these need of data sets in Therneau's package survival (LGPL 2 or later): cgd
# (Fleming and Harrington, 1991), kidney (McGilchrist and Aisbett, 1991) and the case-cohort sample of nwtco (Breslow and
# Chatterjee, 1999).
# designs.R writes retinopathy and veteran.
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
# Factors are written as text, whose levels go in alphabetical order.
as_read <- function(name) read.csv(file.path(here, paste0(name, ".csv")), stringsAsFactors = TRUE)
save_csv(cgd[c("id", "treat", "sex", "enum", "tstart", "tstop", "status")], "cgd")
save_csv(kidney[c("id", "age", "sex", "time", "status")], "kidney")
sampled <- transform(subset(nwtco, in.subcohort | rel == 1), w = ifelse(rel == 1, 1, round(nrow(nwtco) / sum(nwtco$in.subcohort), 3)))
save_csv(sampled[c("edrel", "rel", "stage", "histol", "age", "w")], "nwtco")
sets <- sapply(c("nwtco", "cgd", "kidney", "retinopathy", "veteran", "single"), as_read, simplify = FALSE)
sets$single$family <- (seq_len(nrow(sets$single)) - 1) %/% 2
sets$retinopathy$count <- 1 + (seq_len(nrow(sets$retinopathy)) - 1) %% 3
control <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
errors <- function(fit) I(sqrt(unname(diag(vcov(fit)))))

# A coefficient for each period: a Cox model of split rows -------------------------------------------------------------
period_case <- function(name, ours, theirs, cuts, entry = NULL, weights = NULL, ties = "efron") {
  data <- sets[[name]]
  data$row <- seq_len(nrow(data))
  data$begin <- if (is.null(entry)) 0 else data[[entry]]
  data$case_weight <- if (is.null(weights)) 1 else data[[weights]]
  long <- survSplit(Surv(begin, time, status) ~ ., data, cut = cuts, episode = "period")
  periods <- seq_len(length(cuts) + 1)
  by <- function(x, period) outer(period, periods, "==") * x
  model <- as.formula(paste("Surv(begin, time, status) ~", theirs))
  fit <- coxph(model, long, weights = case_weight, ties = ties, control = control, model = TRUE, robust = grepl("cluster", theirs))
  found <- list(data = name, formula = sprintf("Surv(%s) ~ %s", paste(c(entry, "time", "status"), collapse = ", "), ours),
                options = c(list(ties = ties), weighting(weights)), coef = I(unname(coef(fit))), se = errors(fit),
                log_likelihood = fit$loglik[2], martingale = unname(c(rowsum(residuals(fit), long$row))))
  if (grepl("strata|cluster", theirs)) return(found)
  # The first row's cumulative hazard across all the periods.
  path <- transform(data[rep(1, length(periods)), ], begin = c(0, cuts), time = c(cuts, max(data$time)), period = periods)
  curve <- survfit(fit, path, id = row)
  shown <- which(curve$n.event > 0)
  shown <- shown[unique(round(seq(1, length(shown), length.out = 6)))]
  # survfit's error along a path is right in its first period only, so the delta method is applied to coxph.detail.
  detail <- coxph.detail(fit)
  x <- model.matrix(fit, data = path)[findInterval(detail$time, cuts, left.open = TRUE) + 1, ]
  risk <- c(exp(sweep(x, 2, fit$means) %*% coef(fit)))
  slope <- apply(risk * detail$hazard * (x - detail$means), 2, cumsum)
  variance <- cumsum(risk^2 * detail$varhaz) + rowSums(slope %*% vcov(fit) * slope)
  found <- c(found, list(times = curve$time[shown], cumulative_hazard = curve$cumhaz[shown]))
  if (ties == "breslow") c(found, list(cumulative_se = sqrt(variance[match(curve$time[shown], detail$time)]))) else found
}
save_json(list(
  veteran = period_case("veteran", "trt + prior + tv(karno, cuts=c(90, 180))", "trt + prior + by(karno, period)", c(90, 180)),
  factor = period_case("veteran", "karno + tv(celltype, cuts=50)",
                       "karno + by(celltype == 'large', period) + by(celltype == 'smallcell', period) + by(celltype == 'squamous', period)", 50),
  `two terms` = period_case("veteran", "tv(trt, cuts=100) + tv(karno, cuts=c(30, 100))",
                            "I(trt * (period < 3)) + I(trt * (period == 3)) + by(karno, period)", c(30, 100), ties = "breslow"),
  `entry strata counts` = period_case("single", "z + tv(x, cuts=8) + strata(s)", "z + by(x, period) + strata(s)", 8, "entry", "count", "breslow"),
  clusters = period_case("single", "z + tv(x, cuts=8) + cluster(family)", "z + by(x, period) + cluster(family)", 8)
), "periods")

# The same for Fine and Gray's model -----------------------------------------------------------------------------------
crr_case <- function(time, cut) {
  data <- sets$single
  fit <- crr(data[[time]], data$cause, cbind(data$z), cbind(data$x, data$x), function(t) cbind(t <= cut, t > cut), gtol = 1e-12, maxiter = 50)
  curve <- predict(fit, cbind(data$z[1]), cbind(data$x[1], data$x[1]))
  list(data = "single", formula = sprintf("Surv(%s, cause) ~ z + tv(x, cuts=%s)", time, cut), coef = unname(fit$coef),
       se = sqrt(diag(fit$var)), log_likelihood = fit$loglik, times = curve[, 1], incidence = curve[, 2])
}
save_json(list(untied = crr_case("untied", 8), tied = crr_case("time", 6)), "periods_fine_gray")

# Sandwich errors ------------------------------------------------------------------------------------------------------
cluster_case <- function(name, formula, weights = NULL, family = NULL) {
  data <- sets[[name]]
  data$case_weight <- if (is.null(weights)) 1 else data[[weights]]
  fit <- if (is.null(family)) coxph(as.formula(formula), data, weights = case_weight, robust = TRUE, control = control)
         else survreg(as.formula(formula), data, dist = family, robust = TRUE, control = survreg.control(rel.tolerance = 1e-13))
  options <- c(list(robust = !grepl("cluster", formula) || !is.null(weights)), weights = weights, family = family,
               ties = if (is.null(family)) "efron")
  list(data = name, formula = formula, options = options, coef = I(unname(coef(fit))), se = errors(fit))
}
save_json(list(
  eyes = cluster_case("retinopathy", "Surv(futime, status) ~ trt + cluster(id)"),
  `gap times` = cluster_case("cgd", "Surv(tstop - tstart, status) ~ treat + cluster(id)"),
  `start and stop` = cluster_case("cgd", "Surv(tstart, tstop, status) ~ sex + treat + cluster(id)"),
  `strata by event` = cluster_case("cgd", "Surv(tstart, tstop, status) ~ treat + strata(pmin(enum, 3)) + cluster(id)"),
  robust = cluster_case("veteran", "Surv(time, status) ~ karno + celltype"),
  `whole sampling weights` = cluster_case("single", "Surv(time, status) ~ x + z", "count"),
  `weights and clusters` = cluster_case("retinopathy", "Surv(futime, status) ~ trt + cluster(id)", "count"),
  `case-cohort` = cluster_case("nwtco", "Surv(edrel, rel) ~ factor(stage) + factor(histol) + I(age / 12)", "w"),
  weibull = cluster_case("kidney", "Surv(time, status) ~ age + sex + cluster(id)", family = "weibull"),
  lognormal = cluster_case("retinopathy", "Surv(futime, status) ~ trt + cluster(id)", family = "lognormal")
), "clusters")

# Log-normal frailties -------------------------------------------------------------------------------------------------
frailty_case <- function(name, terms) {
  fit <- coxph(as.formula(paste(terms, "+ frailty(id, distribution = 'gaussian')")), sets[[name]])
  list(data = name, formula = paste(terms, "+ (1 | id)"), coef = I(unname(coef(fit))), variance = fit$history[[1]]$theta)
}
save_json(list(
  cgd = frailty_case("cgd", "Surv(tstart, tstop, status) ~ sex + treat"),
  kidney = frailty_case("kidney", "Surv(time, status) ~ age + sex"),
  retinopathy = frailty_case("retinopathy", "Surv(futime, status) ~ trt")
), "frailties")
