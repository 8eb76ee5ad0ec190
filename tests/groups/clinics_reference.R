# The figures of glmer in test_groups_reference.py. clinics.csv is simulated: 900 couples, 30 clinics and 60 donors.
library(lme4)
cycles <- read.csv("clinics.csv")
control <- glmerControl("bobyqa", tolPwrss = 1e-12)
for (fit in list(
  glmer(pregnant ~ older + treated + (1 | clinic), cycles, binomial, control, nAGQ = 25),
  glmer(pregnant ~ older + treated + (1 | clinic) + (1 | donor), cycles, binomial, control)
)) {
  print(coef(summary(fit))[, 1:2], digits = 6)
  print(unlist(VarCorr(fit)), digits = 6)
  print(logLik(fit), digits = 9)
  print(head(as.data.frame(ranef(fit, whichel = "clinic")), 2), digits = 6)
}
