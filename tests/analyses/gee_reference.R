# The figures of test_gee.py, by geepack 1.3. Rscript gee_reference.R, from the repository's root.
library(geepack)
by_cycle <- function(time, event, treated) {
  id <- rep(seq_along(time), time)
  cycle <- sequence(time)
  data.frame(id, treated = treated(id, cycle), event = as.integer(cycle == time[id] & event[id] == 1))
}
show <- function(data) {
  fit <- geeglm(event ~ treated, binomial("log"), data, id = id, corstr = "exchangeable",
                control = geese.control(epsilon = 1e-12, maxit = 500))
  print(c(coef(fit)[2], sqrt(fit$geese$vbeta[2, 2]), fit$geese$alpha), digits = 9)
}
# Norman and Daya's two arms of 1,000, rounded to whole couples.
counts <- c(160, 240, 67, 115, 43, 375, 320, 80, 134, 48, 85, 333)
show(by_cycle(rep(rep(c(1:5, 5), 2), counts), rep(rep(c(1, 1, 1, 1, 1, 0), 2), counts),
              function(id, cycle) (cycle + (id <= 1000)) %% 2))
smoking <- read.csv("jaxfecund/datasets/smoking.csv")
women <- smoking[rep(seq_len(nrow(smoking)), smoking$count), ]
show(by_cycle(women$cycles, women$pregnant, function(id, cycle) women$smoker[id]))
