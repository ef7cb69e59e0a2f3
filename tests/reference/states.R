# Writes states.json, colon.csv and prothr.csv. Run from this folder, with survival and mstate: Rscript states.R
# colon: Moertel et al. (1995), in survival (LGPL 2 or later).
# prothr: Andersen, Borgan, Gill and Keiding (1993), in mstate (GPL 2 or later).
suppressMessages({library(survival); library(mstate); library(jsonlite)})
here <- "."
source("writing.R")

# Each data set as rows of id, start, stop, state and from. A recurrence on the last day has no row after it.
two_events <- function(d, first, had_first, last, had_last, name) {
  first <- ifelse(had_first == 1 & first == last, first - 0.5, first)
  one <- transform(d, id = seq_len(nrow(d)), start = 0, stop = ifelse(had_first == 1, first, last), from = "start",
                   state = ifelse(had_first == 1, name, ifelse(had_last == 1, "death", "censored")))
  two <- transform(one, start = stop, stop = last, from = name, state = ifelse(had_last == 1, "death", "censored"))
  rbind(one, two[had_first == 1, ])
}
rotterdam_rows <- with(rotterdam, {
  at_end <- recur == 1 & rtime == dtime & death == 0
  rows <- two_events(rotterdam, rtime, recur, dtime + 0.5 * at_end, death, "recurrence")
  rows[!(rows$from == "recurrence" & at_end[rows$id]), ]
})
mgus_rows <- with(mgus2, data.frame(id, age, sex, start = 0, stop = ifelse(pstat == 1, ptime, futime), from = "start",
                                    state = ifelse(pstat == 1, "pcm", ifelse(death == 1, "death", "censored"))))

# Subjects with a row of no length are left out.
data(prothr)
stays <- as.data.frame(prothr)
stays <- stays[!stays$id %in% stays$id[stays$Tstart == stays$Tstop], ]
stays <- stays[order(stays$id, stays$Tstart, -stays$status), ]
stays <- stays[!duplicated(stays[c("id", "Tstart")]), ]
names <- c("normal", "low", "death")
prothr_rows <- with(stays, data.frame(id, start = Tstart, stop = Tstop, from = names[from],
                                      state = ifelse(status == 1, names[to], "censored"), treat))
save_csv(prothr_rows, "prothr")
save_csv(reshape(colon[c("id", "rx", "age", "node4", "etype", "time", "status")], direction = "wide", sep = "",
                  idvar = c("id", "rx", "age", "node4"), timevar = "etype"), "colon")

reference <- function(rows, states, terms, group, new, times) {
  rows$from <- factor(rows$from, states)
  rows$state <- factor(rows$state, c("censored", intersect(states, rows$state)))
  outcome <- function(right) as.formula(paste("Surv(start, stop, state) ~", right))
  fit <- coxph(outcome(terms), rows, id = id, istate = from, ties = "breslow")
  # One group at a time: with several, survfit's errors lose the part that is due to the shares at the start.
  observed <- lapply(split(rows, rows[[group]]), function(own) survfit(outcome(1), own, id = id, istate = from))
  at <- function(part) do.call(rbind, lapply(observed, function(own) summary(own, times = times)[[part]]))
  means <- do.call(rbind, lapply(observed, function(own) {
    table <- summary(own, rmean = max(times))$table
    # With several first states, survfit counts from the first transition.
    table[, "rmean"] <- table[, "rmean"] + own$p0 * (max(times) - sum(table[, "rmean"]))
    table
  }))
  first <- c(1, rep(0, length(states) - 1))
  predicted <- summary(survfit(fit, newdata = new, p0 = first), times = times)$pstate[, 1, ]

  # mstate's errors, from one row for each transition at risk.
  moves <- unique(na.omit(data.frame(from = as.integer(rows$from), to = match(rows$state, states))))
  moves <- moves[order(moves$from, moves$to), ]
  tmat <- transMat(lapply(seq_along(states), function(s) moves$to[moves$from == s]), states)
  x <- model.matrix(as.formula(paste("~", terms)), rbind(rows[names(new)], new))[, -1, drop = FALSE]
  spread <- function(k, own) setNames(as.data.frame(kronecker(t(seq_len(nrow(moves)) == k), x[own, , drop = FALSE])),
                                      paste0("v", seq_len(ncol(x) * nrow(moves))))
  long <- do.call(rbind, lapply(seq_len(nrow(moves)), function(k) {
    own <- which(as.integer(rows$from) == moves$from[k])
    cbind(rows[own, c("start", "stop")], status = rows$state[own] == states[moves$to[k]], trans = k, spread(k, own))
  }))
  one <- do.call(rbind, lapply(seq_len(nrow(moves)), function(k) cbind(trans = k, strata = k, spread(k, nrow(x)))))
  right <- paste(c(names(long)[-(1:4)], "strata(trans)"), collapse = " + ")
  stacked <- coxph(as.formula(paste("Surv(start, stop, status) ~", right)), long, ties = "breslow", model = TRUE)
  errors <- function(hazards) {
    paths <- suppressWarnings(probtrans(hazards, predt = 0))[[1]]
    unname(as.matrix(paths[findInterval(times, paths$time), -seq_len(1 + length(states))]))
  }
  plain <- coxph(Surv(start, stop, status) ~ strata(trans), long, ties = "breslow", model = TRUE)

  list(
    states = states, times = times, predicted = predicted,
    transitions = sapply(strsplit(colnames(fit$cmap), ":"), function(k) paste(fit$states[as.integer(k)], collapse = " -> ")),
    coef = t(matrix(coef(fit)[fit$cmap], nrow(fit$cmap))),
    observed = at("pstate"), observed_se = at("std.err"),
    mean = unname(means[, "rmean"]), mean_se = unname(means[, "se(rmean)"]),
    mstate_se = errors(msfit(stacked, one, trans = tmat)), plain_se = errors(msfit(plain, trans = tmat))
  )
}

single <- function(formula, data, times, ...) {
  curves <- survfit(formula, data, conf.type = "log-log", ...)
  at <- summary(curves, times = times)
  means <- summary(curves, rmean = max(times))$table
  list(times = times, estimate = at$surv, se = at$std.err, lower = at$lower, upper = at$upper, at_risk = at$n.risk,
       medians = unname(means[, c("median", "0.95LCL", "0.95UCL")]), mean = unname(means[, "rmean"]),
       mean_se = unname(means[, "se(rmean)"]))
}
eyes <- survfit(Surv(futime, status) ~ trt, retinopathy, cluster = id)

save_json(list(
  mgus2 = reference(mgus_rows, c("start", "death", "pcm"), "age + sex", "sex", data.frame(age = 70, sex = "M"), c(60, 120, 240)),
  rotterdam = reference(rotterdam_rows, c("start", "recurrence", "death"), "age + nodes + hormon", "chemo",
                        data.frame(age = 55, nodes = 2, hormon = 0), c(730, 1826, 3652)),
  prothr = reference(prothr_rows, names, "treat", "treat", data.frame(treat = "Prednisone"), c(365, 1500, 3000)),
  lung = c(single(Surv(time, status == 2) ~ sex, lung, c(100, 400, 800)),
           log_rank = survdiff(Surv(time, status == 2) ~ sex, lung)$chisq),
  heart = single(Surv(start, stop, event) ~ surgery, heart, c(30, 200, 900)),
  retinopathy = list(se = summary(eyes, times = c(12, 48))$std.err,
                     log_rank = coxph(Surv(futime, status) ~ trt, retinopathy, cluster = id, ties = "breslow")$rscore[1])
), "states")
