# Rscript packages.R PEER data.csv
# Prints one JSON line: the least seconds from a data frame to estimates and their covariance, the log-likelihood,
# and one coefficient.
args <- commandArgs(TRUE)
frame <- read.csv(args[2])
if (args[1] %in% c("VGAM", "glmmTMB")) suppressMessages(library(args[1], character.only = TRUE))

fit_once <- switch(args[1],
  glm_logit = function() glm(pregnant ~ 0 + factor(cycle) + u1 + u2, binomial, frame),
  glm_log = function() glm(pregnant ~ 0 + factor(cycle) + u1, binomial("log"), frame, start = c(rep(-1.5, 12), 0)),
  VGAM = function() vglm(I(time - 1) ~ u1 + u2, betageometric(zero = 2), frame),
  glmmTMB = function() {
    glmmTMB(pregnant ~ u1 + u2 + (1 | couple), frame, binomial,
            control = glmmTMBControl(parallel = parallel::detectCores()))
  }
)
seconds <- Inf
for (run in 1:2) {
  seconds <- min(seconds, system.time({ fit <- suppressWarnings(fit_once()); vcov(fit) })[["elapsed"]])
  if (seconds > 5) break
}
estimates <- if (args[1] == "glmmTMB") fixef(fit)$cond else coef(fit)
cat(sprintf('{"seconds": %g, "loglik": %.6f, "u1": %.6f}\n', seconds, as.numeric(logLik(fit)), estimates[["u1"]]))
