# Sourced by the TMB scripts: compile the template args[1] in the directory args[2], once, and load it.
suppressMessages(library(TMB))
dir.create(args[2], showWarnings = FALSE, recursive = TRUE)
invisible(file.copy(args[1], args[2]))
setwd(args[2])
if (!file.exists(dynlib("frailty"))) {
  invisible(compile("frailty.cpp", framework = "TMBad", openmp = TRUE, safebounds = FALSE))
}
dyn.load(dynlib("frailty"))
cores <- parallel::detectCores()
