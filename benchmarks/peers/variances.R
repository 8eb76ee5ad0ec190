# Rscript variances.R studies.csv
# Fits effects of the couple and of the clinic to each study, with a Bernoulli row for each cycle.
# Prints one JSON line: for each study, the treatment's coefficient and the two variances.
suppressMessages(library(lme4))
frame <- read.csv(commandArgs(TRUE)[1])
estimates <- sapply(split(frame, frame$study), function(couples) {
  cycles <- couples[rep(seq_len(nrow(couples)), couples$time), ]
  cycles$event <- cycles$event * (sequence(couples$time) == cycles$time)
  formula <- event ~ treated + (1 | couple) + (1 | clinic)
  fit <- suppressMessages(glmer(formula, cycles, binomial, control = glmerControl(calc.derivs = FALSE)))
  sprintf("[%.6f, %.6f, %.6f]", fixef(fit)[["treated"]], VarCorr(fit)$couple[1], VarCorr(fit)$clinic[1])
})
cat("[", paste(estimates, collapse = ", "), "]\n")
