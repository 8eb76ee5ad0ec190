# Makes the figures in test_life_table.py. Needs the survival package.
library(survival)
options(digits = 10)
i <- 0:59
d <- data.frame(entry = (i %% 5 == 4) * (i %% 3), event = as.integer(i %% 4 != 3), group = i %% 3,
                weight = 1 + i %% 7, clinic = i %% 8, id = i)
d$time <- d$entry + 1 + (i * i + i %/% 7) %% (4 + d$group)
show <- function(fit) with(summary(fit, times = 1:5), print(cbind(n.risk, n.event, 1 - surv, 1 - upper, 1 - lower, std.err)))
show(survfit(Surv(entry, time, event) ~ 1, d, conf.type = "log-log"))
# R's robust variance has no factor n / (n - 1).
show(survfit(Surv(entry, time, event) ~ 1, d, weights = weight, id = id, cluster = clinic, robust = TRUE))
print(survdiff(Surv(time, event) ~ group, d)$chisq)
# With delayed entry, the log-rank test is the score test of the exact partial likelihood.
print(coxph(Surv(entry, time, event) ~ factor(group), d[1:24, ], ties = "exact", iter.max = 0)$score)
