# First models, as somebody might write them, on nine data sets of the package survival.
# Rscript real_repairs.R FOLDER writes each data set and `models.json` there. The data are not kept in this project.
suppressMessages({library(survival); library(jsonlite)})
folder <- commandArgs(trailingOnly = TRUE)[1]
models <- list()

add <- function(name, data, formula, exposure = NULL) {
  file <- sprintf("%d.csv", length(models) + 1)
  write.csv(na.omit(data[all.vars(as.formula(formula))]), file.path(folder, file), row.names = FALSE)
  models[[length(models) + 1]] <<- list(name = name, file = file, formula = formula, exposure = exposure)
}

add("pbc", pbc, "Surv(time, status == 2) ~ age + edema + bili + albumin + protime")
add("gbsg", gbsg, "Surv(rfstime, status) ~ age + meno + size + factor(grade) + nodes + pgr + er + hormon", "hormon")
add("rotterdam", transform(rotterdam, rfs = pmax(recur, death), rfstime = ifelse(recur == 1, rtime, dtime)),
    "Surv(rfstime, rfs) ~ age + meno + size + grade + nodes + pgr + er + hormon + chemo", "hormon")
add("veteran", veteran, "Surv(time, status) ~ trt + celltype + karno + diagtime + age + prior", "trt")
add("mgus2", mgus2, "Surv(futime, death) ~ age + sex + hgb + creat + mspike")
add("nwtco", nwtco, "Surv(edrel, rel) ~ factor(histol) + factor(stage) + age", "histol")
add("flchain", subset(flchain, futime > 0), "Surv(futime, death) ~ age + sex + kappa + lambda + creatinine")
add("colon", subset(colon, etype == 2), "Surv(time, status) ~ rx + sex + age + obstruct + nodes + factor(extent)", "rx")
add("udca", udca1, "Surv(futime, status) ~ trt + stage + bili + riskscore", "trt")
writeLines(toJSON(models, auto_unbox = TRUE, null = "null"), file.path(folder, "models.json"))
