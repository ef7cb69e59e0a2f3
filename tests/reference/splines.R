# Writes R's answers for splines with Boundary.knots: Rscript tests/reference/splines.R
suppressMessages({library(survival); library(splines); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
sets <- list(lung = lung, gbsg = gbsg, veteran = read.csv(file.path(here, "veteran.csv")))

# Survival is predicted at values of the variable that lie between the knots and beyond both ends.
spline_case <- function(name, outcome, term, variable, at, time) {
  formula <- paste(outcome, "~", term)
  fit <- suppressWarnings(coxph(as.formula(formula), sets[[name]], model = TRUE))
  new <- setNames(data.frame(at, 1), c(variable, "sex"))
  curves <- summary(suppressWarnings(survfit(fit, new)), times = time)
  list(data = name, formula = formula, new = as.list(new), time = time, log_likelihood = fit$loglik[2],
       survival = c(curves$surv))
}
of_lung <- function(term) spline_case("lung", "Surv(time, status == 2)", paste("sex +", term), "age", c(30, 60, 90), 365)

save_json(list(
  natural = of_lung("ns(age, knots=c(55, 65), Boundary.knots=c(45, 75))"),
  natural_by_df = of_lung("ns(age, df=3, Boundary.knots=c(50, 72))"),
  natural_wide = of_lung("ns(age, 4, Boundary.knots=c(20, 100))"),
  natural_line = of_lung("ns(age, Boundary.knots=c(45, 75))"),
  cubic = of_lung("bs(age, knots=c(55, 65), Boundary.knots=c(45, 75))"),
  cubic_by_df = of_lung("bs(age, df=5, Boundary.knots=c(50, 72))"),
  cubic_unsorted = of_lung("bs(age, knots=c(65, 55))"),
  linear_wide = of_lung("bs(age, df=3, degree=1, Boundary.knots=c(20, 100))"),
  nodes = spline_case("gbsg", "Surv(rfstime, status)", "ns(log(nodes), df=2, Boundary.knots=log(c(2, 20)))", "nodes",
                      c(1, 5, 60), 1000),
  karno = spline_case("veteran", "Surv(time, status)", "bs(karno, df=3, degree=2, Boundary.knots=c(90, 30))", "karno",
                      c(10, 55, 100), 60)
), "splines")
