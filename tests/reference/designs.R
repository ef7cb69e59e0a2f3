# Writes R's answers for grouped times, censoring groups and awkward real designs: Rscript tests/reference/designs.R
# It also writes the columns that these need of two data sets in Therneau's package survival (LGPL 2 or later):
# retinopathy (Huster, Brookmeyer and Self, 1989) and veteran (Kalbfleisch and Prentice, 1980).
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
save_csv(retinopathy[c("id", "trt", "futime", "status")], "retinopathy")
save_csv(veteran[c("trt", "celltype", "karno", "prior", "time", "status")], "veteran")
single <- read.csv(file.path(here, "single.csv"))
sets <- list(single = single, retinopathy = retinopathy, rotterdam = rotterdam, lung = lung, pbc = subset(pbc, !is.na(protime)))

# Grouped times: a binomial regression on a row for each subject and step ---------------------------------------------
grouped_case <- function(name, time, status, terms, entry = NULL, stratum = NULL, weights = NULL) {
  data <- sets[[name]]
  value <- function(text, otherwise) if (is.null(text)) rep(otherwise, nrow(data)) else eval(parse(text = text), data)
  exit <- value(time); failed <- value(status) == 1; begin <- value(entry, -1); own <- value(stratum, 1)
  steps <- unique(data.frame(at = exit, own)[failed, ])
  pairs <- which(outer(begin, steps$at, "<") & outer(exit, steps$at, ">=") & outer(own, steps$own, "=="), arr.ind = TRUE)
  long <- data[pairs[, 1], ]
  long$y <- failed[pairs[, 1]] & exit[pairs[, 1]] == steps$at[pairs[, 2]]
  long$step <- pairs[, 2]
  long$copies <- value(weights, 1)[pairs[, 1]]
  long$who <- pairs[, 1]
  informative <- ave(long$y, long$step, FUN = function(y) !all(y)) == 1  # elsewhere the step's level is infinite
  long <- long[informative, ]
  fit <- glm(as.formula(paste("y ~ 0 + factor(step) +", terms)), binomial("cloglog"), long, weights = copies,
             control = glm.control(epsilon = 1e-14, maxit = 200))
  own_terms <- !startsWith(names(coef(fit)), "factor(step)")
  residual <- tapply(long$y - fitted(fit), factor(long$who, seq_len(nrow(data))), sum, default = 0)
  right <- paste0(terms, if (!is.null(stratum)) sprintf(" + strata(%s)", stratum))
  list(data = name, formula = sprintf("Surv(%s) ~ %s", paste(c(entry, time, status), collapse = ", "), right),
       options = c(list(ties = "grouped"), weighting(weights)), coef = I(unname(coef(fit)[own_terms])),
       se = I(unname(sqrt(diag(vcov(fit)))[own_terms])), log_likelihood = -deviance(fit) / 2, martingale = unname(c(residual)))
}
save_json(list(
  factor = grouped_case("single", "time", "status", "x * z + g + offset(o)"),
  `time zero` = grouped_case("single", "early", "status", "x + z"),
  `few steps` = grouped_case("single", "ceiling(time / 6)", "status", "x + z"),
  `entry strata counts` = grouped_case("single", "time", "status", "x + z", "entry", "s", "count"),
  `lung in half years` = grouped_case("lung", "ceiling(time / 182)", "status == 2", "age + sex"),
  `pbc in years` = grouped_case("pbc", "ceiling(time / 365)", "status == 2", "age + edema + log(bili) + log(protime)")
), "grouped")

# Fine and Gray with a censoring curve for each group ------------------------------------------------------------------
crr_case <- function(name, time, status, terms, group, cause = 1) {
  data <- sets[[name]]
  x <- model.matrix(as.formula(paste("~", terms)), data)[, -1]
  fit <- crr(data[[time]], data[[status]], x, cengroup = data[[group]], failcode = cause, gtol = 1e-12, maxiter = 50)
  curves <- predict(fit, x[1:3, ])
  shown <- unique(round(seq(1, nrow(curves), length.out = 6)))
  list(data = name, formula = sprintf("Surv(%s, %s) ~ %s", time, status, terms),
       options = list(cause = cause, censoring_groups = group), coef = unname(fit$coef), se = sqrt(diag(fit$var)),
       log_likelihood = fit$loglik, times = curves[shown, 1], incidence = t(unname(curves[shown, -1])))
}
save_json(list(
  `by a term` = crr_case("single", "untied", "cause", "x + z", "z"),
  `three groups, ties` = crr_case("single", "time", "cause", "x + z", "g"),
  `closing date` = crr_case("single", "closed", "closed_cause", "x + z", "s"),
  pbc = crr_case("pbc", "time", "status", "age + edema + log(bili)", "sex", 2)
), "censoring_groups")

# Designs whose default posterior must agree with the partial likelihood -----------------------------------------------
cox_case <- function(name, formula) {
  fit <- coxph(as.formula(formula), sets[[name]], control = coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50))
  list(data = name, formula = formula, coef = I(unname(coef(fit))), se = I(sqrt(unname(diag(vcov(fit))))))
}
save_json(list(
  pairs = cox_case("retinopathy", "Surv(futime, status) ~ trt + strata(id)"),
  `uncentred interaction` = cox_case("rotterdam", "Surv(dtime, death) ~ year * hormon"),
  `uncentred square` = cox_case("rotterdam", "Surv(dtime, death) ~ year + I(year^2)")
), "awkward_designs")
