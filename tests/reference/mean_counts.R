# Writes R's robust Nelson-Aalen estimates and mean counts: Rscript tests/reference/mean_counts.R
suppressMessages({library(survival); library(jsonlite)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "writing.R"))
read <- function(name) read.csv(file.path(here, paste0(name, ".csv")))
cgd <- read("cgd")

robust_case <- function(name, formula, by, options, curve) {
  kept <- curve$n.event > 0
  list(data = name, formula = formula, by = by, options = options,
       time = curve$time[kept], estimate = curve$cumhaz[kept], se = curve$std.chaz[kept])
}
repeated <- read("repeated")
single <- transform(read("single"), id = seq_along(time))
eyes <- read("retinopathy")
save_json(list(
  cgd = robust_case("cgd", "Surv(tstart, tstop, status)", "treat", list(subject = "id"),
                    survfit(Surv(tstart, tstop, status) ~ treat, cgd, id = id, robust = TRUE)),
  `ties and gaps` = robust_case("repeated", "Surv(start, stop, status)", "z", list(subject = "id"),
                                survfit(Surv(start, stop, status) ~ z, repeated, cluster = id, robust = TRUE)),
  `sampling weights` = robust_case("single", "Surv(entry, time, status)", "g", list(weights = "w"),
                                   survfit(Surv(entry, time, status) ~ g, single, id = id, weights = w, robust = TRUE)),
  clusters = robust_case("retinopathy", "Surv(futime, status) ~ cluster(id)", "trt", list(robust = TRUE),
                         survfit(Surv(futime, status) ~ trt, eyes, cluster = id, robust = TRUE))
), "robust_nelson_aalen")

fit <- coxph(Surv(tstart, tstop, status) ~ treat + sex, cgd, id = id)
new <- data.frame(treat = c("placebo", "rIFN-g"), sex = "male")
times <- c(100, 300)
save_json(list(cgd = list(
  data = "cgd", formula = "Surv(tstart, tstop, status) ~ treat + sex", new = as.list(new), times = times,
  estimate = c(summary(survfit(fit, new), times = times)$cumhaz)
)), "mean_counts")
