# A warm fit of 100,000 couples from R, against the same from Python: `Rscript benchmarks/from_r.R [COUPLES]`.
#
# Each time runs from a data frame to a fit, in one process. The R package must be installed.

library(jaxfecund)
library(splines)

n <- as.numeric(c(commandArgs(TRUE), 1e5)[1])
set.seed(1)
couples <- data.frame(
  age = runif(n, 20, 42), bmi = rnorm(n, 25, 4), smoker = rbinom(n, 1, 0.3), parity = sample(0:2, n, TRUE)
)
wait <- rgeom(n, plogis(-1.3 - 0.4 * couples$smoker - 0.04 * (couples$age - 30))) + 1
couples <- transform(couples, cycles = pmin(wait, 12), pregnant = as.integer(wait <= 12))

jf <- jaxfecund:::jf()
frame <- reticulate::r_to_py(couples)

jobs <- list(
  "smoker + age + bmi" = Surv(cycles, pregnant) ~ smoker + age + bmi,
  "smoker + rcs(age, 4) + C(parity)" = Surv(cycles, pregnant) ~ smoker + ns(age, 3) + factor(parity),
  "smoker + age + smoker:log(cycle)" = Surv(cycles, pregnant) ~ smoker + age + smoker:log(cycle)
)
seconds <- function(job) system.time(job())[["elapsed"]]
for (text in names(jobs)) {
  from_python <- function() {
    jf$fit(jf$HazardRegression(text), jf$Study$from_couples(frame, time = "cycles", event = "pregnant"))
  }
  from_r <- function() fecund(jobs[[text]], couples)
  # The two take turns, so that other work on the machine slows both alike. The first turn compiles.
  times <- apply(replicate(8, c(seconds(from_python), seconds(from_r)))[, -1], 1, median)
  cat(sprintf("%-36s Python %.3f s, R %.3f s, ratio %.2f\n", text, times[1], times[2], times[2] / times[1]))
}
