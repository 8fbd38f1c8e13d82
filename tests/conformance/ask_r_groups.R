# Simulates a table, and writes it to groups.json with what R's survival package says of its groups.
# Run it from this folder: Rscript ask_r_groups.R
library(survival)
library(jsonlite)

set.seed(2)
n <- 300
table <- data.frame(
  arm = sample(c("a", "b", "c"), n, replace = TRUE),
  # The rows of a clinic overlap in time, and lie in several arms.
  clinic = sample(50, n, replace = TRUE),
  counts = sample(1:4, n, replace = TRUE),
  fractions = round(runif(n, 0.2, 3), 2)
)
risk <- exp(0.5 * (table$arm == "b") + rnorm(50, sd = 0.5)[table$clinic])
waits <- cbind(runif(n, 0, 30), rexp(n, risk / 12), rexp(n, 1 / (20 * sqrt(risk))))
table$cause <- max.col(-waits, "first") - 1
# Whole times tie events of both causes with censorings and entries. Fine times have no ties.
table$whole <- ceiling(apply(waits, 1, min))
table$fine <- round(table$whole - runif(n, 0, 0.9), 5)
table$entry <- floor(runif(n) * table$whole) * rbinom(n, 1, 0.5)

# Rows that do not overlap are strung together as one subject's spells.
table$spells <- 0
ends <- numeric(0)
for (row in order(table$entry)) {
  subject <- c(which(ends <= table$entry[row]), length(ends) + 1)[1]
  table$spells[row] <- subject
  ends[subject] <- table$whole[row]
}

times <- c(2, 3, 6.5, 10)
horizon <- 9.5
level <- 0.9

# Where errors are not robust, R is given a row for each unit of weight, which is their meaning.
rows_of <- function(case) {
  data <- table
  data$time <- data[[case$time]]
  data$start <- data$entry * case$entry
  data$weight <- if (case$weights == "none") 1 else as.numeric(data[[case$weights]])
  if (!case$robust) data <- transform(data[rep(seq_len(n), data$weight), ], weight = 1)
  data$row <- seq_len(nrow(data))
  data$unit <- if (case$subject == "none") data$row else data[[case$subject]]
  data
}

describe <- function(data, case) {
  fit <- if (case$robust) {
    survfit(
      Surv(start, time, cause > 0) ~ 1, data, weights = weight, cluster = unit, influence = TRUE,
      conf.type = "log-log", conf.int = level
    )
  } else {
    survfit(Surv(start, time, cause > 0) ~ 1, data, conf.type = "log-log", conf.int = level)
  }
  at <- findInterval(times, fit$time)
  row <- summary(fit, rmean = horizon)$table
  # The table's error is always Greenwood's. The robust one is the area under the influences.
  se <- row[["se(rmean)"]]
  if (case$robust) {
    widths <- diff(pmin(c(fit$time, Inf), horizon))
    se <- sqrt(sum((fit$influence.surv %*% widths)^2))
  }
  answer <- list(
    survival = rbind(fit$surv[at], fit$lower[at], fit$upper[at]), events = row[["events"]],
    median = unname(row[7:9]), rmst = row[["rmean"]] + c(0, -1, 1) * qnorm((1 + level) / 2) * se,
    at_risk = fit$n.risk[match(sort(unique(data$time))[c(2, 9)], fit$time)],
    at_risk_times = sort(unique(data$time))[c(2, 9)]
  )
  if (case$causes == 2) {
    fit <- survfit(
      Surv(start, time, factor(cause, 0:2)) ~ 1, data, weights = weight, id = row,
      influence = TRUE, conf.type = "log-log", conf.int = level
    )
    at <- findInterval(times, fit$time)
    curves <- lapply(unclass(fit)[c("pstate", "lower", "upper")], function(v) v[at, 2:3])
    # With causes, survival 3.5 ignores cluster=. So its influences, which are per unit of weight
    # and begin with a column for time 0, are added up by cluster here.
    if (case$subject != "none") {
      se <- apply(fit$influence.pstate[, at + 1, 2:3], 2:3, function(influence) {
        sqrt(sum(rowsum(influence * data$weight, data$unit)^2))
      })
      curves[2:3] <- survival:::survfit_confint(curves$pstate, se, FALSE, "log-log", level)
    }
    answer$incidence <- lapply(curves, t)
  }
  answer
}

compare <- function(event, data, case) {
  data$event <- event
  if (case$robust) {
    fit <- coxph(Surv(start, time, event) ~ arm, data, weight, cluster = unit, ties = "breslow")
    return(drop(fit$rscore))
  }
  if (!case$entry) return(survdiff(Surv(time, event) ~ arm, data)$chisq)
  # survdiff takes no entry times, but it takes each risk set as a stratum.
  sets <- do.call(rbind, lapply(unique(data$time[event]), function(t) {
    with(data[data$start < t & t <= data$time, ], data.frame(t, arm, event = event & time == t))
  }))
  survdiff(Surv(t, event) ~ arm + strata(t), sets)$chisq
}

both <- c(FALSE, TRUE)
cases <- expand.grid(
  time = c("whole", "fine"), strata = both, weights = c("none", "counts", "fractions"),
  entry = both, causes = 1:2, subject = c("none", "spells", "clinic"), robust = both,
  stringsAsFactors = FALSE
)
cases <- subset(cases, robust | (weights != "fractions" & subject == "none"))
cases <- subset(cases, (entry | subject != "spells") & (strata | time == "whole"))
# R warns of NaN bounds where a curve has reached 0, which is later than any time asked about.
answers <- lapply(split(cases, seq_len(nrow(cases))), function(case) {
  data <- rows_of(case)
  groups <- if (case$strata) split(data, data$arm) else list(data)
  answer <- c(as.list(case), list(groups = unname(lapply(groups, describe, case))))
  events <- if (case$causes == 1) list(data$cause > 0) else lapply(1:2, `==`, data$cause)
  if (case$strata) answer$chi2 <- sapply(events, compare, data, case)
  answer
})

json <- function(value, ...) toJSON(value, digits = I(9), auto_unbox = TRUE, na = "null", ...)
writeLines(c(
  paste0('{"survival": ', json(as.character(packageVersion("survival"))), ","),
  paste0('"table": ', json(table, dataframe = "columns"), ","),
  paste0('"times": ', json(times), ', "horizon": ', horizon, ', "level": ', level, ', "cases": ['),
  paste(sapply(answers, json), collapse = ",\n"), "]}"
), "groups.json")
