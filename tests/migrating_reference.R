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
