# Classic Cox models on the data of the packages survival and KMsurv, with R's estimates.
# Rscript real_models.R FOLDER writes each data set and `models.json` there. The data are not kept in this project.
suppressMessages({library(survival); library(splines); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))  # the order of levels that Python gives text
folder <- commandArgs(trailingOnly = TRUE)[1]
km <- function(name) get(data(list = name, package = "KMsurv", envir = environment()))
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)
models <- list()

# The grouped fit is a binomial regression on a row for each subject and step. Its design is coxph's.
grouped <- function(fit) {
  y <- fit$y; exit <- y[, ncol(y) - 1]; failed <- y[, ncol(y)] == 1
  begin <- if (ncol(y) == 3) y[, 1] else rep(-1, nrow(y))
  own <- if (is.null(fit$strata)) rep(1, nrow(y)) else as.integer(fit$strata)
  steps <- unique(data.frame(at = exit, own)[failed, ])
  if (nrow(steps) > 130) return(NULL)
  pairs <- which(outer(begin, steps$at, "<") & outer(exit, steps$at, ">=") & outer(own, steps$own, "=="), arr.ind = TRUE)
  fails <- failed[pairs[, 1]] & exit[pairs[, 1]] == steps$at[pairs[, 2]]
  used <- ave(fails, pairs[, 2], FUN = function(one) !all(one)) == 1
  x <- scale(fit$x, scale = FALSE)[pairs[used, 1], , drop = FALSE]
  result <- suppressWarnings(glm(fails[used] ~ 0 + x + factor(pairs[used, 2]), binomial("cloglog"), control = list(maxit = 100)))
  own_terms <- seq_len(ncol(x))
  list(coef = I(unname(coef(result)[own_terms])), se = I(unname(sqrt(diag(vcov(result)))[own_terms])))
}
add <- function(name, data, formula, subject = NULL) {
  data <- na.omit(data[c(all.vars(as.formula(formula)), subject)])
  data[] <- lapply(data, function(column) if (is.factor(column)) as.character(column) else column)
  fit <- coxph(as.formula(formula), data, control = control, x = TRUE)
  file <- sprintf("%d.csv", length(models) + 1)
  write.csv(data, file.path(folder, file), row.names = FALSE)
  models[[length(models) + 1]] <<- list(name = name, file = file, formula = formula, subject = subject, grouped = grouped(fit),
    coxph = list(coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit)))))))
}

add("aml", aml, "Surv(time, status) ~ x")
add("cgd, first infection", subset(cgd, enum == 1), "Surv(tstop, status) ~ treat + inherit + age + steroids")
add("colon, death", subset(colon, etype == 2), "Surv(time, status) ~ rx + sex + age + obstruct + nodes + factor(extent)")
add("diabetic, by eye pairs", diabetic, "Surv(time, status) ~ trt + risk + strata(id)")
add("flchain, age scale", transform(subset(flchain, futime > 0), exit = age + futime / 365.25), "Surv(age, exit, death) ~ sex + log(kappa) + log(lambda)")
add("gbsg", gbsg, "Surv(rfstime, status) ~ age + meno + size + factor(grade) + nodes + pgr + er + hormon")
add("heart", heart, "Surv(start, stop, event) ~ age + year + surgery + transplant", "id")
add("kidney", survival::kidney, "Surv(time, status) ~ age + sex + disease")
add("lung", survival::lung, "Surv(time, status == 2) ~ age + sex + ph.ecog + wt.loss")
add("lung, by institution", survival::lung, "Surv(time, status == 2) ~ age + sex + ph.ecog + strata(inst)")
add("mgus2", mgus2, "Surv(futime, death) ~ age * sex + hgb + creat + mspike")
add("myeloid", myeloid, "Surv(futime, death) ~ trt + sex")
add("nafld1", nafld1, "Surv(futime, status) ~ age + male + bmi")
add("nwtco", nwtco, "Surv(edrel, rel) ~ factor(histol) * factor(stage) + age")
add("ovarian", ovarian, "Surv(futime, fustat) ~ age + rx")
add("pbc", pbc, "Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)")
add("rats, by litter", survival::rats, "Surv(time, status) ~ rx + strata(litter)")
add("retinopathy, by eye pairs", retinopathy, "Surv(futime, status) ~ trt + strata(id)")
add("rotterdam", rotterdam, "Surv(dtime, death) ~ year * hormon")
add("stanford2", stanford2, "Surv(time, status) ~ age + I(age^2) + t5")
add("veteran", veteran, "Surv(time, status) ~ trt + celltype + karno + diagtime + age + prior")
add("bfeed", km("bfeed"), "Surv(duration, delta) ~ factor(race) + poverty + smoke + alcohol + ybirth + yschool")
add("bmt", km("bmt"), "Surv(t2, d3) ~ factor(group) + z8 + z1 * z2")
add("btrial", km("btrial"), "Surv(time, death) ~ im")
add("burn", km("burn"), "Surv(T3, D3) ~ Z1 + Z2 + Z3 + Z4")
add("channing, age scale", subset(km("channing"), age > ageentry), "Surv(ageentry, age, death) ~ gender")
add("hodg", km("hodg"), "Surv(time, delta) ~ factor(gtype) * factor(dtype) + score + wtime")
add("kidtran", km("kidtran"), "Surv(time, delta) ~ factor(gender) * factor(race) + age")
add("larynx", km("larynx"), "Surv(time, delta) ~ factor(stage) + age + diagyr")
add("pneumon", km("pneumon"), "Surv(chldage, hospital) ~ mthage + urban + smoke + nsibs + I(wmonth > 0)")
add("psych, age scale", transform(km("psych"), exit = age + time), "Surv(age, exit, death) ~ sex")
add("std", km("std"), "Surv(time, rinfct) ~ race + age + yschool + npartner + factor(iinfct) + abdpain")
add("tongue", km("tongue"), "Surv(time, delta) ~ type")
writeLines(toJSON(models, digits = I(10), auto_unbox = TRUE, null = "null"), file.path(folder, "models.json"))
