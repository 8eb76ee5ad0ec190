# The figures in test_pooling.py, from the package mitml: Rscript pooling_reference.R
library(mitml)
options(digits = 9)
values <- rbind(a = c(-0.52, -0.31, -0.44, -0.60, -0.38), b = c(0.10, 0.22, 0.05, 0.17, 0.13))
covariance <- function(k) matrix(c(0.04, 0.005, 0.005, 0.01), 2, dimnames = list(c("a", "b"), c("a", "b"))) * (1 + k / 10)
covariances <- simplify2array(lapply(0:4, covariance))
for (case in list(list(5, NULL), list(5, 24), list(3, NULL))) {
  m <- seq_len(case[[1]])
  cat("\nimputations", case[[1]], "complete df", case[[2]], "\n")
  print(testEstimates(qhat = values[, m], uhat = covariances[, , m], df.com = case[[2]])$estimates)
  print(testConstraints(qhat = values[, m], uhat = covariances[, , m], constraints = c("a", "b"), df.com = case[[2]])$test)
}
