library(testthat)
library(jaxfecund)

test_check("jaxfecund")
