# The figures in test_migrating.py, from R 4.5.3, VGAM 1.1.14 and survival 3.8.12. Run from the repository's root.
library(survival)
library(VGAM)
couples <- read.csv("jaxfecund/datasets/smoking.csv")
couples <- couples[rep(seq_len(nrow(couples)), couples$count), ]
couples$z <- seq_len(nrow(couples)) %% 5

curve <- summary(survfit(Surv(cycles, pregnant) ~ 1, couples, conf.type = "log-log"), times = c(1, 12))
print(1 - cbind(curve$surv, curve$upper, curve$lower))

cycles <- survSplit(Surv(cycles, pregnant) ~ smoker + z, couples, cut = 1:11)
print(coef(glm(pregnant ~ I(smoker > 0):z, binomial, cycles)))

conceived <- couples[couples$pregnant == 1, ]
print(coef(vglm(cycles - 1 ~ smoker, betageometric(zero = 2), conceived, epsilon = 1e-10, maxit = 200)))
print(coef(vglm(cycles - 1 ~ smoker, betageometric, conceived, epsilon = 1e-10, maxit = 200)))

# From here on, by R 4.3.3 and survival 3.8.3.
# Cox models beside the binomial ones. Breslow's is the Poisson regression, which estimates the log link's ratio.
for (ties in c("exact", "efron", "breslow")) {
  print(summary(coxph(Surv(cycles, pregnant) ~ smoker, couples, ties = ties))$coefficients[, c(1, 3)])
}
for (family in list(binomial("logit"), binomial("cloglog"), binomial("log"), poisson())) {
  fit <- glm(pregnant ~ smoker + factor(cycles), family, cycles, start = c(-1, rep(0, 12)), control = list(epsilon = 1e-14))
  print(summary(fit)$coefficients["smoker", 1:2])
}

# The ratio for not conceiving within 12 cycles, with Wald limits for its log.
fit <- glm(1 - pregnant ~ smoker, binomial("log"), couples, control = list(epsilon = 1e-14))
print(exp(c(coef(fit)[2], confint.default(fit)[2, ])))
