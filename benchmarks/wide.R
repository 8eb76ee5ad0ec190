# The R side of wide.py, which runs it as `Rscript wide.R wide.toml SLOW JOBS...` and reads the last line that it prints.

arguments <- commandArgs(TRUE)
listed <- RcppTOML::parseTOML(arguments[1], escape = FALSE)
slow <- as.numeric(arguments[2])
eval(parse(text = listed$setup$r))

seconds <- function(code) {
  start <- Sys.time()
  suppressWarnings(eval(code, globalenv()))
  as.numeric(Sys.time() - start, units = "secs")
}

first_and_warm <- function(text) {
  code <- parse(text = text)
  first <- seconds(code)
  warm <- seconds(code)
  c(first, if (warm > slow) warm else min(warm, seconds(code), seconds(code)))
}

# The parser sorts the jobs by name, so wide.py gives their order.
jobs <- Filter(function(job) !is.null(job$r), listed$jobs[arguments[-(1:2)]])
times <- lapply(jobs, function(job) first_and_warm(job$r))
cat("\n", jsonlite::toJSON(times, digits = NA), "\n")
